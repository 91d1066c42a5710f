// One detail under several blurs: a range of sizes or angles, or the few that are most likely.
// A click takes that blur, and in a range closes in on its neighbours.

import { $, about, clamp, element, press } from "./common.js";
import { NAMES, USUAL_FAMILY, blurNow, byHand, estimated, markedPlace, startOf } from "./choices.js";
import { fail, showActivity } from "./fetching.js";
import { Lane } from "./link.js";
import { chosen, isSame, knobsWith, record, state, update, useTool, watch } from "./state.js";
import { canvas, frame, moveTo, view, visible } from "./viewer.js";

const HINTS = ["Click the sharpest.", "Closer. Click the sharpest again.", "Closest."];
const LIKELY = "likely";
const lane = new Lane("sweep");
// The knobs of each tile on the screen.
const offers = new WeakMap();

export const isSweeping = () => state.tool === "sweep";
export const closeSweep = () => isSweeping() && useTool("");
export const sweepWith = (changes) => update({ tool: "sweep", sweep: { ...state.sweep, ...changes } });

/** Of a tile, in the picture's pixels. Tiles are at 100%, or nearer if the view is. */
export function tileSize() {
  const isNarrow = matchMedia("(max-width: 760px)").matches, zoom = clamp(view.zoom, 1, 2);
  const room = isNarrow ? [innerWidth, 0.87 * innerHeight] : [canvas.clientWidth, canvas.clientHeight - 50];
  const counts = state.sweep.family === LIKELY ? [2, 2] : isNarrow ? [3, 4] : [4, 3];
  return [frame().width, frame().height].map((side, axis) => Math.min(Math.round((room[axis] / counts[axis] - 8) / zoom), side));
}

/** Open at the marked part or the last detail, if that is on view, and else ask for a detail. */
function open(family) {
  const [x, y, width, height] = visible(0), place = markedPlace() ?? state.sweep.place;
  const isOnView = place && place[0] > x && place[0] < x + width && place[1] > y && place[1] < y + height;
  update({ tool: isOnView ? "sweep" : "detail", sweep: { place, family, key: about.families[family]?.key, depth: 0 } });
}

export function openSweep() {
  // An estimate that is merely soft has often missed a lens's disk.
  const own = blurNow().family, isMeant = own === "motion" || about.isMeasurement || "blur" in chosen().knobs;
  open(own in about.families && isMeant ? own : USUAL_FAMILY);
}

async function show() {
  const wasOpen = !$("sweep").hidden;
  canvas.inert = $("divider").inert = isSweeping();
  $("sweep").hidden = !isSweeping();
  lane.stop();
  if (!isSweeping()) return wasOpen && !state.tool && $("open-sweep").focus({ preventScroll: true });
  const { place, family, key, depth } = state.sweep, isLikely = family === LIKELY, size = tileSize();
  showKinds();
  $("sweep-hint").textContent = isLikely ? "Click the best. Each may take a few seconds to find." : HINTS[depth];
  $("sweep-wider").disabled = !depth;
  $("tiles").classList.toggle(LIKELY, isLikely);
  $("tiles").replaceChildren();
  const corner = [frame().width, frame().height].map((side, axis) => clamp(Math.round(place[axis] - size[axis] / 2), 0, side - size[axis]));
  const knobs = knobsWith(isLikely ? { ...estimated("auto"), region: null, streak: null, vary: null } : byHand(startOf(family)));
  const sent = { ...chosen(), knobs, boxes: [[...corner, ...size]], key, depth };
  showActivity("");
  try {
    const heed = (message) => (message.offer ? addTile(message.offer, size) : paint(message));
    if (!(await lane.ask(isLikely ? LIKELY : "sweep", sent, heed))) return;
    showActivity("", false);
  } catch (error) {
    fail(error);
  }
}

function showKinds() {
  const families = new Set([LIKELY, "defocus", "motion", "gaussian", ...(about.isMeasurement ? ["moffat"] : []), state.sweep.family]);
  const kinds = [...families].flatMap((each) => each === "motion"
    ? [[each, "angle", "Motion angle"], [each, "length", "Motion length"]]
    : [[each, about.families[each]?.key, NAMES[each] ?? "Suggestions"]]);
  $("sweep-kinds").replaceChildren(...kinds.map(([family, key, name]) =>
    element("button", { value: `${family} ${key}`, onclick: () => sweepWith({ family, key, depth: 0 }) }, name)));
  press($("sweep-kinds"), `${state.sweep.family} ${state.sweep.key}`);
}

function addTile({ knobs, label }, [width, height]) {
  const tile = element("button", { onclick: () => take(knobs) }, element("canvas", { width, height }), element("span", {}, label));
  offers.set(tile, knobs);
  $("tiles").append(tile);
  showTaken();
  if (tile.getAttribute("aria-pressed") === "true" || !tile.previousSibling) tile.focus();
}

function showTaken() {
  const sorted = (knobs) => Object.entries(knobs).sort();
  for (const tile of $("tiles").children) tile.setAttribute("aria-pressed", isSame(sorted(offers.get(tile)), sorted(chosen().knobs)));
}

function paint({ tile, image, isFinal }) {
  const button = $("tiles").children[tile];
  button.firstChild.getContext("2d").drawImage(image, 0, 0);
  button.classList.toggle("final", isFinal);
}

function take(knobs) {
  const { family, depth } = state.sweep;
  record({ knobs });
  if (family !== LIKELY) sweepWith({ depth: Math.min(depth + 1, HINTS.length - 1) });
}

$("open-sweep").onclick = openSweep;
$("open-likely").onclick = () => open(LIKELY);
$("sweep-move").onclick = () => useTool("detail");
$("sweep-wider").onclick = () => sweepWith({ depth: state.sweep.depth - 1 });
$("sweep-done").onclick = () => {
  moveTo(...state.sweep.place, Math.max(view.zoom, 1));
  closeSweep();
};
$("tiles").addEventListener("keydown", (event) => {
  const tiles = [...$("tiles").children], columns = getComputedStyle($("tiles")).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
  if (!step) return;
  event.preventDefault();
  tiles[tiles.indexOf(event.target) + step]?.focus();
});
watch(() => isSweeping() && state.sweep, show);
watch(chosen, showTaken);
