// The controls for the blur and the look, and what they say of the present plan.

import { $, about, element, press, rounded } from "./common.js";
import { NAMES, blurNow, byHand, estimated, isByHand, known, learn, setParameter, spell, startOf } from "./blur.js";
import { choose, current, onChange } from "./choices.js";
import { hooks } from "./fetching.js";
import { refreshMap } from "./map.js";
import { Slider } from "./slider.js";
import { brush } from "./tools.js";
import { frame, redraw } from "./viewer.js";

const SIZES = { radius: "Radius", length: "Length", sigma: "Sigma", fwhm: "FWHM", size: "Size" };
const sizeKey = () => about.families[blurNow().family]?.key;
const findAgain = () => choose(estimated(blurNow().family));
const size = new Slider($("size"), { span: [1, 24], set: (...rest) => setParameter(sizeKey(), ...rest), reset: findAgain });
const angle = new Slider($("angle"), { set: (...rest) => setParameter("angle", ...rest), reset: findAgain });
const depth = new Slider($("depth"), { set: (...rest) => setParameter("sigma-z", ...rest), reset: () => setParameter("sigma-z", 0) });
const looks = Object.entries({ strength: [0.1, 10], grain: null, doubt: null }).map(([key, span]) => {
  const set = (value, isLive) => choose({ [key]: value }, { isLive });
  return [key, new Slider($(key), { span, set, reset: () => set(null, false) })];
});
const brushSlider = new Slider($("brush"), {
  set(radius) {
    brushSlider.show((brush.radius = Math.max(radius, 1)));
    redraw();
  },
});
let isEstimating = true, warnings = new Set();

export function nudgeSize(factor) {
  const key = sizeKey(), value = blurNow().params[key];
  if (key) setParameter(key, key === "size" ? value + Math.sign(factor - 1) : value * factor);
}

export function nudgeAngle(degrees) {
  if (blurNow().family === "motion") setParameter("angle", ((blurNow().params.angle ?? 0) + degrees + 180) % 180);
}

function origin() {
  if (isByHand()) return "Set by hand";
  if (known.verdict === "found") return `Estimated, ${Math.round(100 * known.confidence)}% sure`;
  return known.verdict ? "Left as it is. Choose a kind, or sweep." : "As given";
}

function name() {
  const { family } = blurNow();
  if (family === "none" && known.verdict) return known.verdict === "sharp" ? "Looks sharp" : "No blur found";
  if (family === "field") return "Differs across the frame";
  return NAMES[family] ?? `${known.verdict && !about.isMeasurement ? "Shake" : "PSF"}, ${known.size.join(" × ")} px`;
}

function show() {
  const { knobs } = current(), { family, params } = blurNow(), key = sizeKey();
  const asked = knobs.blur?.split(":")[0] ?? (about.hasBlur ? family : "auto");
  const isPending = isEstimating && !isByHand();
  press($("kinds"), asked);
  $("blur-name").textContent = isPending ? "Finding the blur…" : known.size ? name() : "";
  $("blur-origin").textContent = isPending || !known.size ? "" : origin();
  $("kernel").classList.toggle("stale", isPending || (isByHand() && spell(known) !== spell(blurNow())));
  $("varying").hidden = about.isMeasurement || isByHand() || (about.hasBlur && !("blur" in knobs));
  $("vary").value = knobs.vary ?? "auto";
  size.span = about.families[family]?.range ?? size.span;
  size.row.querySelector("label").textContent = SIZES[key] ?? "Size";
  size.show(params[key]);
  angle.show(family === "motion" ? rounded((((params.angle ?? 0) % 180) + 180) % 180) : undefined);
  depth.show(family === "gaussian" && frame().hasDepth ? params["sigma-z"] ?? 0 : undefined);
  for (const [own, slider] of looks) slider.show(isNaN(knobs[own]) ? known[own] ?? +(own === "strength") : +knobs[own]);
  $("method").value = knobs.method ?? known.asked ?? "auto";
  $("method").options[0].textContent = known.asked === "auto" && family !== "none" ? `auto (${known.method})` : "auto";
  $("warnings").replaceChildren(...[...warnings].map((text) => element("li", {}, text)));
}

hooks.described = ({ facts, file, ...message }) => {
  isEstimating = Boolean(message.isEstimating);
  if (facts) {
    learn(facts);
    refreshMap();
    URL.revokeObjectURL($("kernel").src);
    $("kernel").src = URL.createObjectURL(file);
  }
  if (facts?.warnings || isEstimating || message.hasFailed) warnings = new Set(facts?.warnings);
  for (const text of message.warnings ?? []) warnings.add(text);
  show();
};

for (const button of $("kinds").children) {
  const kind = button.value;
  // A kind that the estimate has weighed can start from there at once.
  button.onclick = () => choose(kind in known.rivals || kind === blurNow().family ? byHand(startOf(kind)) : estimated(kind));
}
$("method").onchange = () => choose({ method: $("method").value });
$("vary").onchange = () => choose({ vary: $("vary").value, ...($("vary").value === "yes" && { streak: null, region: null }) });
onChange(show);
brushSlider.show(brush.radius);
show();
