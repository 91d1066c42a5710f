// The ways out: the saved picture, a before and after to send, the command and the config.

import { $, about, element } from "./common.js";
import { current } from "./choices.js";
import { looking, settled } from "./fetching.js";
import { Lane } from "./link.js";
import { closeSweep } from "./sweep.js";
import { useTool } from "./tools.js";
import { drawPieces, layers, view, visible } from "./viewer.js";

const GAP = 8;
const lanes = Object.fromEntries(["save", "command", "config"].map((name) => [name, new Lane(name)]));
const typedPath = () => $("path").value.trim();
// `tune --overwrite` covers the name that the page started with, and no other.
const sent = () => ({ ...current(), ...looking(), output: typedPath(), overwrite: about.overwrite && typedPath() === about.output });
const losslessPath = about.usualOutput.replace(/\.\w+$/, ".png");

export function openOutput() {
  // A number that was typed without Enter counts once its field loses the focus.
  document.activeElement.blur();
  closeSweep();
  useTool("");
  const { strokes, knobs } = current();
  $("mask-note").hidden = !strokes.length;
  // Compression would change the pixels outside the part.
  if (about.isLossy && !typedPath() && (strokes.length || knobs.only)) $("path").value = losslessPath;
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
  }).catch((error) => ($(what).textContent = error.message));
}

function tell(text, hasFailed = false) {
  $("saved").textContent = text;
  $("saved").classList.toggle("failed", hasFailed);
  $("replace").hidden = true;
}

function showSaving(isSaving) {
  if ($("save").hidden === isSaving) return;
  $("save").hidden = $("path").disabled = isSaving;
  $("cancel").hidden = $("progress").hidden = !isSaving;
  $("progress").removeAttribute("value");
  $("open-save").textContent = isSaving ? "Saving…" : "Save…";
  $(isSaving ? "cancel" : "save").focus();
}

/** Shows a save from its progress to its outcome, whether this page or an earlier one started it. */
async function follow(what, request) {
  try {
    const isDone = await lanes.save.ask(what, request, ({ progress, saved, warnings, taken }) => {
      showSaving(true);
      if (progress) $("progress").value = progress;
      if (saved) tell([`Saved ${saved}`, ...warnings.map((text) => `Note: ${text}`)].join("\n"));
      if (taken) tell(`Not saved: ${taken}. Type another name, or replace it.`, true);
      $("replace").hidden = !taken || what !== "save";
    });
    if (!isDone) tell("Cancelled. Nothing was written.");
  } catch (error) {
    tell(error.message, true);
  }
  if ($("save").hidden && !$("output").open) $("output").showModal();
  showSaving(false);
}

function save(consent = {}) {
  tell("");
  showSaving(true);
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
$("output").onclose = () => $("cancel").hidden && tell("");
$("path").oninput = () => {
  tell("");
  showTexts();
};
$("cancel").onclick = (event) => {
  // The second click of a double click on Save lands here.
  if (event.detail > 1) return;
  tell("Cancelling…");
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
follow("rejoin", {});
