// Tools that mark the picture: two kinds of box, the brush, a lamp's streak, and the detail for a sweep.

import { $, about, clamp, element, press } from "./common.js";
import { blurNow, estimated, isByHand, known } from "./blur.js";
import { choose, current, onChange } from "./choices.js";
import { hold } from "./fetching.js";
import { canvas, frame, hooks, pointerAt, redraw, toPicture, toScreen, view, visible } from "./viewer.js";

const LEAST_BOX = 16;
const HINTS = {
  region: "Drag a box around clear edges, to find the blur there",
  only: "Drag a box around the part to restore",
  paint: "Paint the part to restore, then press Done. The right button moves the picture.",
  streak: "Click the streak that a small lamp left",
  detail: "Click the detail to compare on",
};
const MARKS = { region: "Estimated in a box", only: "Only in a box", streak: "From a streak" };
const COLOURS = { region: "#ffd24d", only: "#5aa9ff", streak: "#ffd24d", detail: "#fff" };

export const brush = { radius: 30 };
let tool = "", drag = null, hover = null, detail = null;

/** `asked` is for the detail tool: the `size` of its box, and what to do once it is `picked`. */
export function useTool(name, asked = null) {
  [tool, drag, detail] = [name, null, asked];
  // The blur is found in the painted part, and half of that would mislead.
  hold(name === "paint" && known.verdict !== null && !isByHand() ? current() : null);
  canvas.dataset.tool = name;
  press($("tools"), name);
  $("hint").textContent = HINTS[name] ?? "";
  $("hint").hidden = !name;
  $("brush-controls").hidden = name !== "paint";
  if (name) canvas.focus({ preventScroll: true });
  redraw();
}

export const toggleTool = (name) => useTool(name === tool ? "" : name);
const numbers = (key) => current().knobs[key]?.match(/[\d.]+/g).map(Number);

/** The middle of the box that the user drew, if there is one. */
export function markedPlace() {
  const box = numbers("only") ?? numbers("region");
  return box && [box[0] + box[2] / 2, box[1] + box[3] / 2];
}

function inFrame([x, y]) {
  return [clamp(Math.round(x), 0, frame().width), clamp(Math.round(y), 0, frame().height)];
}

function boxOf(points) {
  const [[x0, y0], [x1, y1]] = [points[0], points.at(-1)];
  return [Math.min(x0, x1), Math.min(y0, y1), Math.abs(x1 - x0), Math.abs(y1 - y0)];
}

function apply(stroke) {
  const box = boxOf(stroke.points), point = stroke.points.at(-1), [used, picked] = [tool, detail?.picked];
  if (used === "paint") return choose({ only: null }, { strokes: [...current().strokes, stroke] });
  if ((used === "region" || used === "only") && Math.min(box[2], box[3]) < LEAST_BOX) return redraw();
  useTool("");
  // A kind that the user chose is kept, and its size is found again.
  const { family } = blurNow(), asked = current().knobs.blur ?? "auto";
  const kind = asked.includes(":") ? (family in about.families ? family : "auto") : asked;
  if (used === "region") choose({ ...estimated(kind), region: box, streak: null, vary: null });
  if (used === "only") choose({ only: box }, { strokes: [] });
  if (used === "streak") choose({ ...estimated("auto"), streak: point, region: null, vary: null });
  if (used === "detail") picked(point);
}

const strokeAt = (point, isAlt) => ({
  radius: Math.max(Math.round(brush.radius / view.zoom), 1), erases: $("erase").checked !== isAlt, points: [inFrame(point)],
});

canvas.addEventListener("pointerdown", (event) => {
  if (tool && event.button === 0) drag = strokeAt(toPicture(pointerAt(event)), event.altKey);
  redraw();
});
canvas.addEventListener("pointermove", (event) => {
  hover = toPicture(pointerAt(event));
  const [x, y] = drag?.points.at(-1) ?? hover, gap = tool === "paint" ? (drag?.radius ?? 0) / 5 : 0;
  if (Math.hypot(hover[0] - x, hover[1] - y) > gap) drag.points.push(inFrame(hover));
  if (tool) redraw();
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
  if (event.key !== "Enter" || !tool) return;
  event.preventDefault();
  const stroke = strokeAt([view.x, view.y], event.altKey);
  apply(tool === "region" || tool === "only" ? { points: middleHalf() } : stroke);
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
  for (const { radius, erases, points } of [...current().strokes, ...(drag ? [drag] : [])]) {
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
  const aim = hover ?? [view.x, view.y];
  for (const key of ["region", "only"]) {
    if (tool === key && drag) box(key, boxOf(drag.points));
    else if (tool === key && !hover && canvas.matches(":focus-visible")) box(key, boxOf(middleHalf()));
    else if (numbers(key)) box(key, numbers(key));
  }
  if (tool === "streak" || numbers("streak")) ring(COLOURS.streak, tool === "streak" ? aim : numbers("streak"), 22);
  if (tool === "detail") box(tool, [aim[0] - detail.size[0] / 2, aim[1] - detail.size[1] / 2, ...detail.size]);
  if (tool === "paint") {
    drawPaint(context);
    ring("#fff", aim, brush.radius);
  }
};

function showMarks() {
  const chip = (name, onclick) => element("button", { title: "Remove", ariaLabel: `Remove: ${name}`, onclick }, name);
  const set = Object.keys(MARKS).filter((key) => key in current().knobs);
  $("marks").replaceChildren(
    ...set.map((key) => chip(MARKS[key], () => choose({ [key]: null }))),
    ...(current().strokes.length ? [chip("Only where painted", () => choose({}, { strokes: [] }))] : []),
  );
  redraw();
}

for (const button of $("tools").children) button.onclick = () => toggleTool(button.value);
$("paint-done").onclick = () => useTool("");
// Any control but the brush's own ends the painting.
for (const part of document.querySelectorAll("aside section:not(:has(#tools))")) {
  part.addEventListener("click", () => tool === "paint" && useTool(""));
}
onChange(() => isByHand() && hold(null));
onChange(showMarks);
showMarks();
useTool("");
