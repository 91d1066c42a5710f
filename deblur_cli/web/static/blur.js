// The blur as the server last described it, and the user's changes to it.

import { about, rounded } from "./common.js";
import { choose, current } from "./choices.js";

export const NAMES = {
  defocus: "Out of focus", motion: "Motion", gaussian: "Soft", airy: "Diffraction", box: "Box", none: "No blur",
  moffat: about.isMeasurement ? "Seeing" : "Soft, with a glow",
};

/** The latest facts of the plan. What an estimate found stays known after the user takes over. */
export const known = { family: null, params: {}, rivals: {}, byHand: {} };

export function learn(facts) {
  const { rivals, byHand } = facts.verdict ? facts : known;
  Object.assign(known, facts, { rivals, byHand });
}

export function parse(text) {
  const [family, listed] = text.split(":");
  const pairs = listed?.split(",").map((pair) => pair.split("=")) ?? [];
  return { family, params: Object.fromEntries(pairs.map(([key, value]) => [key, isNaN(value) ? value : +value])) };
}

export const spell = ({ family, params }) => `${family}:${Object.entries(params).map((pair) => pair.join("="))}`;

export function isByHand() {
  const { family, params } = parse(current().knobs.blur ?? "");
  return about.families[family]?.key in params;
}

/** The blur that was set by hand, and else the one that the server found. */
export const blurNow = () => (isByHand() ? parse(current().knobs.blur) : { family: known.family, params: known.params });

/** A blur of this kind to start from. */
export function startOf(family) {
  if (blurNow().family === family) return blurNow();
  return known.rivals[family] ? parse(known.rivals[family]) : { family, params: about.families[family].usual };
}

/** The knobs for a blur set by hand. It keeps the tone curve and the doubt that came with the estimate. */
export function byHand(blur) {
  const carried = Object.entries(known.byHand).filter(([key]) => !(key in current().knobs));
  return { ...Object.fromEntries(carried), blur: spell(blur), streak: null, vary: null };
}

/** The knobs for finding the blur afresh. What came with an earlier estimate goes. */
export function estimated(family) {
  const carried = ["light", "curve", ...(current().knobs.doubt === known.byHand.doubt ? ["doubt"] : [])];
  const own = Object.fromEntries(carried.map((key) => [key, about.knobs[key] ?? null]));
  // The last choice wins over those that it rules out.
  if (!["auto", "shake"].includes(family)) own.streak = null;
  if (!["auto", "shake", "motion", "defocus", "stars"].includes(family)) own.vary = null;
  return { ...own, blur: family === "auto" && !about.hasBlur ? null : family };
}

export function setParameter(key, value, isLive = false) {
  const { family, params } = blurNow();
  const tidy = key === "size" ? Math.max(Math.round(value), 1) : rounded(value);
  // A blur with no depth acts on each slice alone.
  const changed = Object.entries({ ...params, [key]: tidy }).filter(([name, each]) => name !== "sigma-z" || each);
  choose(byHand({ family, params: Object.fromEntries(changed) }), { isLive });
}
