// What the state says of the blur and of the marked parts, and the knobs that change them.

import { about, rounded } from "./common.js";
import { choose, chosen, state } from "./state.js";

export const NAMES = {
  defocus: "Out of focus", motion: "Motion", gaussian: "Soft", airy: "Diffraction", box: "Box", none: "No blur",
  moffat: about.isMeasurement ? "Seeing" : "Soft, with a glow",
};
export const USUAL_FAMILY = about.isMeasurement ? "gaussian" : "defocus";

export const facts = () => state.answer.facts ?? {};
export const spell = ({ family, params }) => `${family}:${Object.entries(params).map((pair) => pair.join("="))}`;

function parse(text) {
  const [family, listed] = text.split(":");
  const pairs = listed?.split(",").map((pair) => pair.split("=")) ?? [];
  return { family, params: Object.fromEntries(pairs.map(([key, value]) => [key, isNaN(value) ? value : +value])) };
}

export function isByHand() {
  const { family, params } = parse(chosen().knobs.blur ?? "");
  return about.families[family]?.key in params;
}

/** The blur that was set by hand, else the one that the server found, else just the kind that was asked for. */
export function blurNow() {
  const { family, params } = facts();
  return family && !isByHand() ? { family, params } : parse(chosen().knobs.blur ?? "auto");
}

/** The family that the size slider sets. Until there is a blur it is the usual one; a free-form PSF has none. */
export function sizedFamily() {
  const { family } = blurNow();
  if (family in about.families) return family;
  return family === "none" || !facts().family ? USUAL_FAMILY : null;
}

/** A blur of this family to start from. */
export function startOf(family) {
  const now = blurNow(), found = state.estimate.starts[family];
  if (now.family === family && about.families[family].key in now.params) return now;
  return found ? parse(found) : { family, params: about.families[family].usual };
}

/** The knobs for a blur set by hand. It keeps the tone curve and the doubt that came with the estimate. */
export function byHand(blur) {
  const carried = Object.entries(state.estimate.byHand).filter(([key]) => !(key in chosen().knobs));
  return { ...Object.fromEntries(carried), blur: spell(blur), streak: null, vary: null };
}

/** The knobs for finding the blur afresh. What came with an earlier estimate goes. */
export function estimated(family) {
  const carried = ["light", "curve", ...(chosen().knobs.doubt === state.estimate.byHand.doubt ? ["doubt"] : [])];
  const own = Object.fromEntries(carried.map((key) => [key, about.knobs[key] ?? null]));
  // The last choice wins over those that it rules out.
  if (!["auto", "shake"].includes(family)) own.streak = null;
  if (!["auto", "shake", "motion", "defocus", "stars"].includes(family)) own.vary = null;
  return { ...own, blur: family === "auto" && !about.hasBlur ? null : family };
}

export function setParameter(key, value, isDragging = false) {
  const { family, params } = startOf(sizedFamily());
  const tidy = key === "size" ? Math.max(Math.round(value), 1) : rounded(value);
  // A blur with no depth acts on each slice alone.
  const changed = Object.entries({ ...params, [key]: tidy }).filter(([name, each]) => name !== "sigma-z" || each);
  choose(byHand({ family, params: Object.fromEntries(changed) }), isDragging);
}

/** The numbers of `region`, `only` or `streak`, whether they were marked on the page or stand in the config. */
export function mark(key) {
  const { knobs, strokes } = chosen();
  if (key === "only" && strokes.length) return undefined;
  return knobs[key]?.match(/[\d.]+/g).map(Number) ?? about.boxes[key];
}

/** The middle of the part that is painted or boxed, if there is one. */
export function markedPlace() {
  const points = chosen().strokes.findLast(({ erases }) => !erases)?.points, box = mark("only") ?? mark("region");
  return points?.[points.length >> 1] ?? (box && [box[0] + box[2] / 2, box[1] + box[3] / 2]);
}

/** The choices to show. An estimate waits for the painting to end, since half a subject would mislead it. */
export function onView() {
  const isEstimated = facts().verdict !== null && !isByHand();
  return state.tool === "paint" && isEstimated ? state.chosenBeforeTool : chosen();
}
