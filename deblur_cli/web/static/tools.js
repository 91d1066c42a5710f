// Tools that mark the picture: two kinds of box, the brush, a lamp's streak, and the detail for a sweep.

import { $, about, clamp, element, press } from "./common.js";
import { blurNow, estimated, mark } from "./choices.js";
import { Slider } from "./slider.js";
import { choose, chosen, knobsWith, record, state, update, useTool, watch } from "./state.js";
import { sweepWith, tileSize } from "./sweep.js";
import { canvas, frame, hooks, pointerAt, redraw, toPicture, toScreen, view, visible } from "./viewer.js";

// A smaller box is a slip of the hand.
const LEAST_BOX = 16;
// No blur can be found in a smaller box.
const LEAST_REGION = 64;
const HINTS = {
  region: "Drag a box around clear edges, to find the blur there",
  only: "Drag a box around the part to restore",
  paint: "Paint the part to restore. The right button moves the picture.",
  streak: "Click the streak that a small lamp left",
  detail: "Click the detail to compare on",
};
const MARKS = { region: "Estimated in a box", only: "Only in a box", streak: "From a streak" };
const COLOURS = { region: "#ffd24d", only: "#5aa9ff", streak: "#ffd24d", detail: "#fff" };

// The gesture under way: it reaches the state only when it ends.
let drag = null, hover = null;

export const toggleTool = (name) => useTool(name === state.tool ? "" : name);

function inFrame([x, y]) {
  return [clamp(Math.round(x), 0, frame().width), clamp(Math.round(y), 0, frame().height)];
}

function boxOf(points) {
  const [[x0, y0], [x1, y1]] = [points[0], points.at(-1)];
  return [Math.min(x0, x1), Math.min(y0, y1), Math.abs(x1 - x0), Math.abs(y1 - y0)];
}

/** The box, grown about its middle until a blur can be found in it. */
function asRegion([x, y, ...sides]) {
  const room = [frame().width, frame().height], grown = sides.map((side, axis) => clamp(side, LEAST_REGION, room[axis]));
  const corner = [x, y].map((at, axis) => clamp(at - ((grown[axis] - sides[axis]) >> 1), 0, room[axis] - grown[axis]));
  return [...corner, ...grown];
}

function apply(stroke) {
  const box = boxOf(stroke.points), point = stroke.points.at(-1), { tool } = state;
  if (tool === "paint") return record({ knobs: knobsWith({ only: null }), strokes: [...chosen().strokes, stroke] });
  if (tool === "detail") return sweepWith({ place: point });
  if (tool !== "streak" && Math.min(box[2], box[3]) < LEAST_BOX) return redraw();
  useTool("");
  // A kind that the user chose is kept, and its size is found again.
  const { family } = blurNow(), asked = chosen().knobs.blur ?? "auto";
  const kind = asked.includes(":") ? (family in about.families ? family : "auto") : asked;
  if (tool === "region") choose({ ...estimated(kind), region: asRegion(box), streak: null, vary: null });
  if (tool === "only") record({ knobs: knobsWith({ only: box }), strokes: [] });
  if (tool === "streak") choose({ ...estimated("auto"), streak: point, region: null, vary: null });
}

const strokeAt = (point, isAlt) => ({
  radius: Math.max(Math.round(state.brush.radius / view.zoom), 1), erases: state.brush.erases !== isAlt, points: [inFrame(point)],
});

canvas.addEventListener("pointerdown", (event) => {
  if (state.tool && event.button === 0) drag = strokeAt(toPicture(pointerAt(event)), event.altKey);
  redraw();
});
canvas.addEventListener("pointermove", (event) => {
  hover = toPicture(pointerAt(event));
  const [x, y] = drag?.points.at(-1) ?? hover, gap = state.tool === "paint" ? (drag?.radius ?? 0) / 5 : 0;
  if (Math.hypot(hover[0] - x, hover[1] - y) > gap) drag.points.push(inFrame(hover));
  if (state.tool) redraw();
});
canvas.addEventListener("pointerleave", () => {
  hover = null;
  redraw();
});
canvas.addEventListener("pointerup", () => {
  const finished = drag;
  drag = null;
  if (finished) apply(finished);
});
// With the keyboard, a tool acts in the middle of the view, and a box takes half its width and height.
canvas.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !state.tool) return;
  event.preventDefault();
  const stroke = strokeAt([view.x, view.y], event.altKey);
  apply(["region", "only"].includes(state.tool) ? { points: middleHalf() } : stroke);
});

function middleHalf() {
  const [x, y, width, height] = visible(0);
  return [0.25, 0.75].map((share) => inFrame([x + share * width, y + share * height]));
}

function outline(context, colour, trace) {
  context.beginPath();
  trace();
  for (const [style, width] of [["#0009", 3.5], [colour, 1.5]]) {
    [context.strokeStyle, context.lineWidth] = [style, width];
    context.stroke();
  }
}

function drawPaint(context) {
  const pen = new OffscreenCanvas(canvas.clientWidth, canvas.clientHeight).getContext("2d");
  Object.assign(pen, { strokeStyle: COLOURS.only, lineCap: "round", lineJoin: "round" });
  for (const { radius, erases, points } of [...chosen().strokes, ...(drag ? [drag] : [])]) {
    Object.assign(pen, { lineWidth: 2 * radius * view.zoom, globalCompositeOperation: erases ? "destination-out" : "source-over" });
    pen.beginPath();
    for (const [x, y] of [points[0].map((at) => at + 0.01), ...points]) pen.lineTo(...toScreen([x, y]));
    pen.stroke();
  }
  context.globalAlpha = 0.35;
  context.drawImage(pen.canvas, 0, 0);
  context.globalAlpha = 1;
}

hooks.overlay = (context) => {
  const box = (key, [x, y, width, height]) =>
    outline(context, COLOURS[key], () => context.rect(...toScreen([x, y]), width * view.zoom, height * view.zoom));
  const ring = (colour, point, radius) => outline(context, colour, () => context.arc(...toScreen(point), radius, 0, 7));
  const aim = hover ?? [view.x, view.y], { tool, brush } = state;
  for (const key of ["region", "only"]) {
    if (tool === key && drag) box(key, boxOf(drag.points));
    else if (tool === key && !hover && canvas.matches(":focus-visible")) box(key, boxOf(middleHalf()));
    else if (mark(key)) box(key, mark(key));
  }
  if (tool === "streak" || mark("streak")) ring(COLOURS.streak, tool === "streak" ? aim : mark("streak"), 22);
  if (tool === "detail") box(tool, [...aim.map((at, axis) => at - tileSize()[axis] / 2), ...tileSize()]);
  if (tool === "paint") {
    drawPaint(context);
    ring("#fff", aim, brush.radius);
  }
};

function showMarks() {
  const chip = (name, onclick) => element("button", { title: "Remove", ariaLabel: `Remove: ${name}`, onclick }, name);
  const markChip = (key) => key in chosen().knobs
    ? chip(MARKS[key], () => choose({ [key]: null }))
    : element("span", { title: "The config sets this. Another box takes its place." }, MARKS[key]);
  const painted = chosen().strokes.length ? [chip("Only where painted", () => record({ strokes: [] }))] : [];
  $("marks").replaceChildren(...Object.keys(MARKS).filter(mark).map(markChip), ...painted);
  redraw();
}

function showTool() {
  const { tool } = state;
  drag = null;
  canvas.dataset.tool = tool;
  press($("tools"), tool);
  $("hint-text").textContent = HINTS[tool] ?? "";
  $("hint").hidden = !(tool in HINTS);
  $("brush-controls").hidden = tool !== "paint";
  if (tool in HINTS) canvas.focus({ preventScroll: true });
  redraw();
}

const setBrush = (changes) => update({ brush: { ...state.brush, ...changes } });
const brushSlider = new Slider($("brush"), { set: (radius) => setBrush({ radius: Math.max(radius, 1) }) });
for (const button of $("tools").children) button.onclick = () => toggleTool(button.value);
$("erase").onchange = () => setBrush({ erases: $("erase").checked });
$("paint-done").onclick = () => useTool("");
watch(chosen, showMarks);
watch(() => state.tool, showTool);
watch(() => state.brush, () => {
  brushSlider.show(state.brush.radius);
  $("erase").checked = state.brush.erases;
  redraw();
});
