// The ways out: the saved picture, a before and after to send, the command and the config.

import { $, about, element } from "./common.js";
import { mark } from "./choices.js";
import { settled } from "./fetching.js";
import { Lane } from "./link.js";
import { chosen, state, update, useTool, watch } from "./state.js";
import { drawPieces, layers, view, visible } from "./viewer.js";
import { inPageWords } from "./words.js";

const GAP = 8;
const lanes = Object.fromEntries(["save", "command", "config"].map((name) => [name, new Lane(name)]));
const typedPath = () => $("path").value.trim();
// `tune --overwrite` covers the name that the page started with, and no other.
const sent = () => ({ ...chosen(), output: typedPath(), overwrite: about.overwrite && typedPath() === about.output });
const losslessPath = about.usualOutput.replace(/\.\w+$/, ".png");

export function openOutput() {
  // A number that was typed without Enter counts once its field loses the focus.
  document.activeElement.blur();
  useTool("");
  const { strokes } = chosen();
  $("mask-note").hidden = !strokes.length;
  // Compression would change the pixels outside the part.
  if (about.isLossy && !typedPath() && (strokes.length || mark("only"))) $("path").value = losslessPath;
  showTexts();
  $("output").showModal();
}

function showTexts() {
  showText("command");
  showText("config");
}

async function showText(what) {
  const buttons = $(what).previousElementSibling.querySelectorAll("button");
  for (const button of buttons) button.disabled = true;
  if (what === "config") $(what).textContent = "…";
  await lanes[what].ask(what, sent(), (message) => {
    $(what).textContent = message[what];
    for (const button of buttons) button.disabled = false;
  }).catch((error) => ($(what).textContent = inPageWords(error.message)));
}

const tell = (status, text = "", progress = 0) => update({ save: { status, text, progress } });

function showSave() {
  const { status, text, progress } = state.save, isRunning = status === "running", hasTurned = $("save").hidden !== isRunning;
  $("saved").textContent = text;
  $("saved").classList.toggle("failed", status === "failed" || status === "taken");
  $("replace").hidden = status !== "taken";
  $("save").hidden = $("path").disabled = isRunning;
  $("cancel").hidden = $("progress").hidden = !isRunning;
  $("open-save").textContent = isRunning ? "Saving…" : "Save…";
  if (progress) $("progress").value = progress;
  else $("progress").removeAttribute("value");
  if (!hasTurned) return;
  // The outcome is shown even if the dialog was closed meanwhile.
  if (!isRunning && !$("output").open) $("output").showModal();
  $(isRunning ? "cancel" : "save").focus();
}

/** Follow a save from its progress to its outcome, whether this page or an earlier one started it. */
async function follow(what, request) {
  try {
    const isDone = await lanes.save.ask(what, request, ({ progress, saved, warnings, taken }) => {
      if (saved) tell("done", [`Saved ${saved}`, ...warnings.map((text) => `Note: ${inPageWords(text)}`)].join("\n"));
      // A page that was opened anew does not know the name, so it cannot consent to replacing it.
      else if (taken) tell(what === "save" ? "taken" : "failed", `Not saved: ${taken}. Type another name, or replace it.`);
      else tell("running", state.save.text, progress);
    });
    if (!isDone) tell("done", "Cancelled. Nothing was written.");
  } catch (error) {
    tell("failed", inPageWords(error.message));
  }
}

function save(consent = {}) {
  tell("running");
  follow("save", { ...sent(), ...consent });
}

function download(name, blob) {
  const link = element("a", { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** The visible part twice: side by side, or one over the other if it is very wide. */
async function share() {
  $("share").disabled = true;
  await settled();
  const [x, y, ...sides] = visible(0), [width, height] = sides.map((side) => Math.round(side * view.zoom));
  const step = width > 1.7 * height ? [0, height + GAP] : [width + GAP, 0];
  const context = new OffscreenCanvas(width + step[0], height + step[1]).getContext("2d");
  context.fillStyle = "#fff";
  context.fillRect(0, 0, context.canvas.width, context.canvas.height);
  for (const [name, pieces] of [["Before", layers.before], ["After", layers.after]]) {
    context.save();
    context.beginPath();
    context.rect(0, 0, width, height);
    context.clip();
    drawPieces(context, pieces, (point) => [(point[0] - x) * view.zoom, (point[1] - y) * view.zoom], view.zoom >= 4);
    Object.assign(context, { font: "600 18px system-ui, sans-serif", fillStyle: "#000b" });
    context.fillRect(10, 10, context.measureText(name).width + 20, 30);
    context.fillStyle = "#fff";
    context.fillText(name, 20, 31);
    context.restore();
    context.translate(...step);
  }
  const blob = await context.canvas.convertToBlob({ type: "image/jpeg", quality: 0.95 });
  download(`${about.name.replace(/\.\w+$/, "")}.before-after.jpg`, blob);
  $("share").disabled = false;
}

$("open-save").onclick = openOutput;
$("saving").onsubmit = (event) => {
  event.preventDefault();
  save();
};
$("replace").onclick = () => save({ overwrite: true });
$("output").onclose = () => state.save.status !== "running" && !$("output").open && tell("idle");
$("path").oninput = () => {
  tell("idle");
  showTexts();
};
$("cancel").onclick = (event) => {
  // The second click of a double click on Save lands here.
  if (event.detail > 1) return;
  tell("running", "Cancelling…", state.save.progress);
  fetch("cancel", { method: "POST" }).catch(() => {});
};
$("share").onclick = share;
$("download-config").onclick = () => download("tuned.yaml", new Blob([$("config").textContent], { type: "application/yaml" }));
for (const button of document.querySelectorAll("[data-copies]")) {
  button.onclick = async () => {
    await navigator.clipboard.writeText($(button.dataset.copies).textContent);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 1500);
  };
}
watch(() => state.save, showSave);
follow("rejoin", {});
