// The controls for the blur and the look, and what they say of the server's answer.

import { $, about, element, press, rounded } from "./common.js";
import { NAMES, blurNow, byHand, estimated, facts, isByHand, setParameter, sizedFamily, spell, startOf } from "./choices.js";
import { Slider } from "./slider.js";
import { choose, chosen, state, watch } from "./state.js";
import { frame } from "./viewer.js";
import { inPageWords } from "./words.js";

const SIZES = { radius: "Radius", length: "Length", sigma: "Sigma", fwhm: "FWHM", size: "Size" };
const USUAL_LOOK = { strength: 1, amount: 1, grain: 0, doubt: 0 };
const sizeKey = () => about.families[sizedFamily()]?.key;
const findAgain = () => choose(estimated(sizedFamily()));
const size = new Slider($("size"), { span: [1, 24], set: (...rest) => setParameter(sizeKey(), ...rest), reset: findAgain });
const angle = new Slider($("angle"), { set: (...rest) => setParameter("angle", ...rest), reset: findAgain });
const depth = new Slider($("depth"), { set: (...rest) => setParameter("sigma-z", ...rest), reset: () => setParameter("sigma-z", 0) });
const looks = Object.keys(USUAL_LOOK).map((key) => {
  const set = (value, isDragging) => choose({ [key]: value }, isDragging);
  return [key, new Slider($(key), { span: key === "strength" ? [0.1, 10] : null, set, reset: () => set(null, false) })];
});

export function nudgeSize(factor) {
  const key = sizeKey(), value = blurNow().params[key];
  if (value) setParameter(key, key === "size" ? value + Math.sign(factor - 1) : value * factor);
}

export function nudgeAngle(degrees) {
  if (blurNow().family === "motion") setParameter("angle", ((blurNow().params.angle ?? 0) + degrees + 180) % 180);
}

/** The blur's name, and where it came from. */
function summary() {
  const { family } = blurNow(), { verdict, confidence, size: sides } = facts();
  if (state.answer.status === "failed") return ["No result", "Undo, or choose again."];
  if (isByHand()) return [NAMES[family], "Set by hand"];
  if (state.answer.status === "estimating") return ["Finding the blur…", ""];
  if (verdict && verdict !== "found") return [verdict === "sharp" ? "Looks sharp" : "No blur found", "Left as it is"];
  const freeForm = `${verdict && !about.isMeasurement ? "Shake" : "PSF"}, ${sides.join(" × ")} px`;
  const name = family === "field" ? "Differs across the frame" : NAMES[family] ?? freeForm;
  return [name, verdict ? `Estimated, ${Math.round(100 * confidence)}% sure` : "As given"];
}

function showBlur() {
  const { knobs } = chosen(), { family, params } = blurNow(), key = sizeKey(), degrees = params.angle ?? 0;
  press($("kinds"), knobs.blur?.split(":")[0] ?? (about.hasBlur ? family : "auto"));
  [$("blur-name").textContent, $("blur-origin").textContent] = summary();
  $("kernel").classList.toggle("stale", isByHand() && facts().family && spell(facts()) !== spell(blurNow()));
  $("vary").disabled = isByHand() || (about.hasBlur && !("blur" in knobs));
  $("vary").value = knobs.vary ?? "auto";
  size.span = about.families[sizedFamily()]?.range ?? size.span;
  size.row.querySelector("label").textContent = SIZES[key] ?? "Size";
  size.show(key && (params[key] ?? null));
  angle.show(family !== "motion" ? undefined : degrees === 180 ? degrees : rounded(((degrees % 180) + 180) % 180));
  depth.show(family === "gaussian" && frame().hasDepth ? params["sigma-z"] ?? 0 : undefined);
}

function showLook() {
  const { knobs } = chosen(), { asked, method, family } = facts();
  for (const [key, slider] of looks) slider.show(isNaN(knobs[key]) ? facts()[key] ?? USUAL_LOOK[key] : +knobs[key]);
  $("method").value = knobs.method ?? asked ?? "auto";
  $("method").options[0].textContent = asked === "auto" && family !== "none" ? `auto (${method})` : "auto";
}

function showAnswer() {
  const { kernel, warnings = [], error = "" } = state.answer;
  $("kernel").style.backgroundImage = kernel ? `url(${kernel})` : "";
  $("warnings").replaceChildren(...warnings.map((text) => element("li", {}, inPageWords(text))));
  $("error").textContent = inPageWords(error);
}

for (const button of $("kinds").children) {
  const kind = button.value;
  // A kind that the estimate has weighed can start from there at once.
  const isKnown = () => kind in state.estimate.starts || (kind in about.families && kind === facts().family);
  button.onclick = () => choose(isKnown() ? byHand(startOf(kind)) : estimated(kind));
}
$("method").onchange = () => choose({ method: $("method").value });
$("vary").onchange = () => choose({ vary: $("vary").value, ...($("vary").value === "yes" && { streak: null, region: null }) });
for (const show of [showBlur, showLook, showAnswer]) watch(() => [chosen(), state.answer], show);
