// One detail under a wide range of blurs. A click takes that blur, and closes in on its neighbours.

import { $, about, clamp, element, press, showError } from "./common.js";
import { NAMES, blurNow, byHand, parse, startOf } from "./blur.js";
import { choose, current } from "./choices.js";
import { looking, pause } from "./fetching.js";
import { Lane } from "./link.js";
import { markedPlace, useTool } from "./tools.js";
import { canvas, frame, moveTo, view, visible } from "./viewer.js";

const DEEPEST = 2;
const lane = new Lane("sweep");
let place = null, family = "defocus", key = "radius", depth = 0;

export const isSweeping = () => !$("sweep").hidden;

/** Of a tile, in the picture's pixels. Tiles are at 100%, or nearer if the view is. */
function tileSize() {
  const isNarrow = matchMedia("(max-width: 760px)").matches, zoom = clamp(view.zoom, 1, 2);
  const room = isNarrow ? [innerWidth / 3, innerHeight / 4.6] : [canvas.clientWidth / 4, (canvas.clientHeight - 50) / 3];
  return [frame().width, frame().height].map((side, axis) => Math.min(Math.round((room[axis] - 8) / zoom), side));
}

export function openSweep() {
  const [x, y, width, height] = visible(0), known = place ?? markedPlace();
  // An estimate that is merely soft has often missed a lens's disk.
  const own = blurNow().family, isMeant = own === "motion" || about.isMeasurement || "blur" in current().knobs;
  family = own in about.families && isMeant ? own : about.isMeasurement ? "gaussian" : "defocus";
  [key, depth] = [about.families[family].key, 0];
  if (known && known[0] > x && known[0] < x + width && known[1] > y && known[1] < y + height) show(known);
  else pickDetail();
}

export function closeSweep() {
  if (!isSweeping()) return;
  lane.stop();
  $("sweep").hidden = true;
  canvas.inert = $("divider").inert = false;
  pause(false);
  $("open-sweep").focus({ preventScroll: true });
}

function pickDetail() {
  closeSweep();
  useTool("detail", { size: tileSize(), picked: show });
}

async function show(at = place) {
  place = at;
  pause(true);
  $("sweep").hidden = false;
  canvas.inert = $("divider").inert = true;
  showKinds();
  $("sweep-hint").textContent = ["Click the sharpest.", "Closer. Click the sharpest again.", "Closest."][depth];
  $("sweep-wider").disabled = !depth;
  const size = tileSize(), corner = [frame().width, frame().height].map((side, axis) =>
    clamp(Math.round(place[axis] - size[axis] / 2), 0, side - size[axis]));
  const knobs = Object.entries({ ...current().knobs, ...byHand(startOf(family)), only: null }).filter(([, text]) => text !== null);
  const sent = { knobs: Object.fromEntries(knobs), ...looking(), boxes: [[...corner, ...size]], key, depth };
  document.body.setAttribute("aria-busy", true);
  try {
    if (!(await lane.ask("sweep", sent, (message) => (message.blurs ? layOut(message.blurs, size) : paint(message))))) return;
  } catch (error) {
    showError(error);
  }
  document.body.setAttribute("aria-busy", false);
}

function showKinds() {
  const families = new Set(["defocus", "motion", "gaussian", ...(about.isMeasurement ? ["moffat"] : []), family]);
  const kinds = [...families].flatMap((each) => each === "motion"
    ? [[each, "angle", "Motion angle"], [each, "length", "Motion length"]]
    : [[each, about.families[each].key, NAMES[each]]]);
  $("sweep-kinds").replaceChildren(...kinds.map(([own, varied, name]) => element("button", {
    value: `${own} ${varied}`,
    onclick() {
      [family, key, depth] = [own, varied, 0];
      show();
    },
  }, name)));
  press($("sweep-kinds"), `${family} ${key}`);
}

function layOut(blurs, [width, height]) {
  showError(null);
  $("tiles").replaceChildren(...blurs.map(({ spec, value }) => element(
    "button",
    { value, onclick: () => take(spec, value) },
    element("canvas", { width, height }),
    element("span", {}, key === "angle" ? `${value}°` : `${value} px`),
  )));
  press($("tiles"), depth ? String(blurNow().params[key]) : null);
  ($("tiles").querySelector("[aria-pressed=true]") ?? $("tiles").firstChild).focus();
}

function paint({ tile, image, isFinal }) {
  const button = $("tiles").children[tile];
  button.firstChild.getContext("2d").drawImage(image, 0, 0);
  button.classList.toggle("final", isFinal);
}

function take(spec, value) {
  choose(byHand(parse(spec)));
  if (depth === DEEPEST) return press($("tiles"), String(value));
  depth += 1;
  show();
}

$("open-sweep").onclick = openSweep;
$("sweep-move").onclick = pickDetail;
$("sweep-wider").onclick = () => {
  depth -= 1;
  show();
};
$("sweep-done").onclick = () => {
  moveTo(...place, Math.max(view.zoom, 1));
  closeSweep();
};
$("tiles").addEventListener("keydown", (event) => {
  const tiles = [...$("tiles").children], columns = getComputedStyle($("tiles")).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
  if (!step) return;
  event.preventDefault();
  tiles[tiles.indexOf(event.target) + step]?.focus();
});
