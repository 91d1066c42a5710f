// Joins the parts of the page, and gives them their keys.

import { $ } from "./common.js";
import { refresh } from "./fetching.js";
import { toggleMap } from "./map.js";
import { openOutput } from "./output.js";
import { nudgeAngle, nudgeSize } from "./panel.js";
import { stepSlice } from "./slices.js";
import { canRedo, canReset, canUndo, redo, reset, undo, update, useTool, watch } from "./state.js";
import { closeSweep, isSweeping, openSweep } from "./sweep.js";
import { toggleTool } from "./tools.js";
import * as viewer from "./viewer.js";

const PAN = 80;
const BUTTONS = {
  "zoom-in": () => viewer.zoomStep(1),
  "zoom-out": () => viewer.zoomStep(-1),
  fit: viewer.fit,
  actual: () => viewer.moveTo(viewer.view.x, viewer.view.y, 1),
  undo,
  redo,
  reset,
  map: toggleMap,
  keys: () => $("help").showModal(),
};
const KEYS = {
  "+": BUTTONS["zoom-in"], "=": BUTTONS["zoom-in"], "-": BUTTONS["zoom-out"], 0: BUTTONS.fit, 1: BUTTONS.actual,
  "[": () => nudgeSize(1 / 1.03), "]": () => nudgeSize(1.03), ",": () => nudgeAngle(1), ".": () => nudgeAngle(-1),
  e: () => toggleTool("region"), o: () => toggleTool("only"), p: () => toggleTool("paint"), l: () => toggleTool("streak"),
  m: toggleMap, s: openSweep, r: reset, b: () => peek(true), "?": BUTTONS.keys, escape: () => useTool(""),
  "ctrl+z": undo, "ctrl+shift+z": redo, "ctrl+y": redo, "ctrl+s": openOutput,
  pageup: () => stepSlice(-1), pagedown: () => stepSlice(1),
};
// A slider that has the focus needs these itself.
const MOVES = {
  arrowleft: () => viewer.pan(-PAN, 0), arrowright: () => viewer.pan(PAN, 0),
  arrowup: () => viewer.pan(0, -PAN), arrowdown: () => viewer.pan(0, PAN),
};

function peek(isPeeking) {
  viewer.view.isPeeking = $("divider").hidden = isPeeking;
  viewer.redraw();
}

function showHistory() {
  $("undo").disabled = !canUndo();
  $("redo").disabled = !canRedo();
  $("reset").disabled = !canReset();
}

addEventListener("keydown", (event) => {
  // With AltGr, which many keyboards need for brackets, Ctrl is only reported.
  const hasCtrl = event.metaKey || (event.ctrlKey && !event.altKey);
  const key = (hasCtrl ? `ctrl+${event.shiftKey ? "shift+" : ""}` : "") + event.key.toLowerCase();
  const isTyping = event.target.matches("input[type=number], select") && !hasCtrl && !key.startsWith("page");
  if (event.defaultPrevented || isTyping || document.querySelector("dialog[open]")) return;
  const inSweep = { escape: closeSweep, s: closeSweep, "ctrl+s": openOutput };
  const action = isSweeping() ? inSweep[key] : KEYS[key] ?? (event.target.matches("input[type=range]") ? null : MOVES[key]);
  if (!action) return;
  event.preventDefault();
  action();
});
addEventListener("keyup", (event) => event.key.toLowerCase() === "b" && peek(false));
addEventListener("blur", () => peek(false));
// The other controls act on the picture, which the sweep hides.
for (const part of document.querySelectorAll("header, aside")) part.addEventListener("pointerdown", closeSweep);

for (const [id, action] of Object.entries(BUTTONS)) $(id).onclick = action;
watch(() => [canUndo(), canRedo(), canReset()], showHistory);
viewer.hooks.moved = refresh;
viewer.start();
update({});
