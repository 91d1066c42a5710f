// The picture on the screen: panning, zooming, the divider, and the pieces that have arrived.

import { $, about, clamp } from "./common.js";
import { chosen } from "./state.js";

const MOST_ZOOM = 16;
const STOPS = [1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 1.5, 2, 3, 4, 6, 8, 12, MOST_ZOOM];
export const canvas = $("view");

/** `x` and `y` are the picture's point in the middle of the screen. */
export const view = { x: 0, y: 0, zoom: 1, isFitted: true, split: 0.5, isPeeking: false };
/** Pieces, drawn in order: each has an `image`, a `level`, and a `box` in that level's pixels. */
export const layers = { before: [], after: [], map: null };
export const hooks = { moved() {}, overlay() {} };

export const frame = () => about.pages[chosen().page];
const screen = () => [canvas.clientWidth, canvas.clientHeight];
const fittingZoom = () => Math.min(screen()[0] / frame().width, screen()[1] / frame().height, MOST_ZOOM);
export const toScreen = ([x, y]) => [(x - view.x) * view.zoom + screen()[0] / 2, (y - view.y) * view.zoom + screen()[1] / 2];
export const toPicture = ([x, y]) => [(x - screen()[0] / 2) / view.zoom + view.x, (y - screen()[1] / 2) / view.zoom + view.y];
/** The picture is binned 2^level times while that is still as fine as the screen. */
export const level = () => Math.max(0, Math.floor(-Math.log2(view.zoom)));

/** What is on the screen, in a level's pixels. */
export function visible(ofLevel) {
  const [[left, top], [right, bottom]] = [toPicture([0, 0]), toPicture(screen())];
  const span = (low, high, size) => {
    const start = Math.max(Math.floor(low / 2 ** ofLevel), 0);
    return [start, Math.ceil(Math.min(high, size) / 2 ** ofLevel) - start];
  };
  const [[x, width], [y, height]] = [span(left, right, frame().width), span(top, bottom, frame().height)];
  return [x, y, width, height];
}

export function moveTo(x, y, zoom = view.zoom, isLive = false) {
  view.zoom = clamp(zoom, Math.min(fittingZoom(), 1), MOST_ZOOM);
  view.isFitted = view.zoom === fittingZoom();
  const held = (at, size, room) => {
    const half = room / view.zoom / 2;
    // Whole screen pixels keep the picture crisp.
    return half >= size / 2 ? size / 2 : half + Math.round(clamp(at - half, 0, size - 2 * half) * view.zoom) / view.zoom;
  };
  [view.x, view.y] = [held(x, frame().width, screen()[0]), held(y, frame().height, screen()[1])];
  $("zoom").value = `${Math.round(100 * view.zoom)}%`;
  redraw();
  hooks.moved(isLive);
}

export const fit = () => moveTo(0, 0, fittingZoom());
export const pan = (right, down) => moveTo(view.x + right / view.zoom, view.y + down / view.zoom, view.zoom, true);

export function zoomAbout(point, wanted, isLive = false) {
  const zoom = clamp(wanted, Math.min(fittingZoom(), 1), MOST_ZOOM), kept = view.zoom / zoom;
  moveTo(point[0] + (view.x - point[0]) * kept, point[1] + (view.y - point[1]) * kept, zoom, isLive);
}

export function zoomStep(direction) {
  const next = direction > 0 ? STOPS.find((stop) => stop > view.zoom * 1.01) : STOPS.findLast((stop) => stop < view.zoom / 1.01);
  moveTo(view.x, view.y, next ?? view.zoom);
}

export function setSplit(share) {
  view.split = clamp(share, 0, 1);
  $("divider").style.left = `${100 * view.split}%`;
  $("divider").setAttribute("aria-valuenow", Math.round(100 * view.split));
  redraw();
}

/** `place` gives the canvas's pixel for a point of the picture. */
export function drawPieces(context, pieces, place, isMagnified) {
  context.imageSmoothingQuality = "high";
  for (const { image, level, box: [x, y, width, height] } of pieces) {
    const scale = 2 ** level;
    const end = [Math.min((x + width) * scale, frame().width), Math.min((y + height) * scale, frame().height)];
    // Pieces that met within a pixel would show a seam.
    const [[left, top], [right, bottom]] = [[x * scale, y * scale], end].map((point) => place(point).map(Math.round));
    context.imageSmoothingEnabled = !isMagnified || level > 0;
    context.drawImage(image, left, top, right - left, bottom - top);
  }
}

let isDue = false;
export function redraw() {
  if (!isDue) requestAnimationFrame(draw);
  isDue = true;
}

function draw() {
  isDue = false;
  const ratio = devicePixelRatio, context = canvas.getContext("2d");
  [canvas.width, canvas.height] = screen().map((side) => Math.round(side * ratio));
  const place = (point) => toScreen(point).map((at) => at * ratio), isMagnified = view.zoom >= 4;
  drawPieces(context, layers.before, place, isMagnified);
  context.save();
  context.rect(Math.round(canvas.width * (view.isPeeking ? 1 : view.split)), 0, canvas.width, canvas.height);
  context.clip();
  drawPieces(context, layers.after, place, isMagnified);
  context.restore();
  context.scale(ratio, ratio);
  if (layers.map) context.drawImage(layers.map, ...toScreen([0, 0]), frame().width * view.zoom, frame().height * view.zoom);
  hooks.overlay(context);
}

export function pointerAt(event) {
  const { left, top } = canvas.getBoundingClientRect();
  return [event.clientX - left, event.clientY - top];
}

// One pointer pans and two pinch, unless a tool has claimed the event.
const pointers = new Map();
function grip() {
  const [first, second = first] = pointers.values();
  return { middle: first.map((at, axis) => (at + second[axis]) / 2), gap: Math.hypot(first[0] - second[0], first[1] - second[1]) };
}
canvas.addEventListener("pointerdown", (event) => {
  canvas.setPointerCapture(event.pointerId);
  if (!canvas.dataset.tool || event.button !== 0) pointers.set(event.pointerId, pointerAt(event));
});
canvas.addEventListener("pointermove", (event) => {
  if (!pointers.has(event.pointerId)) return;
  const before = grip();
  pointers.set(event.pointerId, pointerAt(event));
  const { middle, gap } = grip();
  pan(before.middle[0] - middle[0], before.middle[1] - middle[1]);
  if (before.gap) zoomAbout(toPicture(middle), (view.zoom * gap) / before.gap, true);
});
canvas.addEventListener("lostpointercapture", (event) => pointers.delete(event.pointerId));
canvas.addEventListener("contextmenu", (event) => event.preventDefault());
canvas.addEventListener("dblclick", (event) => {
  if (canvas.dataset.tool) return;
  if (view.isFitted) moveTo(...toPicture(pointerAt(event)), view.zoom < 0.6 ? 1 : Math.ceil(view.zoom + 0.5));
  else fit();
});
$("view").parentNode.addEventListener("wheel", (event) => {
  if (!$("sweep").hidden) return;
  event.preventDefault();
  const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
  zoomAbout(toPicture(pointerAt(event)), view.zoom * Math.exp(-clamp(pixels, -120, 120) / 400), true);
}, { passive: false });

$("divider").addEventListener("pointerdown", (event) => $("divider").setPointerCapture(event.pointerId));
$("divider").addEventListener("pointermove", (event) => {
  if ($("divider").hasPointerCapture(event.pointerId)) setSplit(pointerAt(event)[0] / screen()[0]);
});
$("divider").addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -0.05, ArrowRight: 0.05, Home: -1, End: 1 }[event.key];
  if (!step) return;
  event.preventDefault();
  setSplit(view.split + step);
});

export function start() {
  setSplit(view.split);
  new ResizeObserver(() => (view.isFitted ? fit() : moveTo(view.x, view.y))).observe(canvas);
}
