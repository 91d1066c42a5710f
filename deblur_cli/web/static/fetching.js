// Keeps the screen filled: the picture as it is, then a draft of the visible part, then its final form.

import { $ } from "./common.js";
import { facts, onView } from "./choices.js";
import { Lane } from "./link.js";
import { state, update, watch } from "./state.js";
import { frame, layers, level, redraw, visible } from "./viewer.js";

// While something is dragged only drafts are made: a final form in work would hold the next draft up.
const SETTLE_MS = 160;
// Changes wait for the draft that is under way, or a fast drag would cancel every one. But not for long.
const PATIENCE_MS = 500;
const MOST_DRAFT_PIXELS = 1.1e6, OVERVIEW_SIDE = 1600, MOST_PIECES = 60;

const [beforeLane, afterLane] = [new Lane("before"), new Lane("after")];
// The bookkeeping of requests: each run has a number, and only the latest may change the state.
let isDue = false, drafting = null, settlesAt = 0, latest = 0, shown = {};
const whenSettled = [];

export const showActivity = (text, isBusy = true) => update({ activity: { isBusy, text } });

/** Resolves once the view is in its final form. */
export const settled = () => state.activity.isBusy && new Promise((done) => whenSettled.push(done));

/** Call when the view has moved. `isLive` says that more changes are likely to follow at once. */
export function refresh(isLive = false) {
  settlesAt = isLive ? performance.now() + SETTLE_MS : 0;
  isDue = true;
  if (state.tool === "sweep") return;
  showActivity(state.activity.text);
  if (!drafting) run();
}

/** Drop the result, and all that was said of it. */
export function fail(error) {
  layers.after = [];
  redraw();
  update({ answer: { status: "failed", error: error.message }, activity: { isBusy: false, text: "" } });
}

function looking() {
  const { page, at, stretch } = onView();
  return { page, at, stretch };
}

async function run() {
  const number = (drafting = ++latest), isLatest = () => number === latest;
  const release = () => {
    if (drafting !== number) return;
    drafting = null;
    if (isDue) run();
  };
  isDue = false;
  setTimeout(release, PATIENCE_MS);
  const [fine, sent] = [level(), onView()], box = visible(fine);
  const coarse = fine + (box[2] * box[3] > MOST_DRAFT_PIXELS), rough = visible(coarse);
  // Pieces of earlier choices are never taken up again, since the panel has moved on. The server keeps them.
  if (JSON.stringify(sent) !== shown.text) shown = { text: JSON.stringify(sent), key: number };
  const { key } = shown, after = (...rest) => fill(afterLane, "after", sent, key, ...rest);
  try {
    const before = showBefore(fine, box);
    if (uncovered("after", key, fine, box).length) {
      await Promise.all([before, after("draft", coarse, rough)]);
      if (!isLatest()) return;
      layers.after = layers.after.filter((piece) => piece.key === key);
      redraw();
    }
    release();
    if (isLatest() && settlesAt) await new Promise((done) => setTimeout(done, settlesAt - performance.now()));
    if (isLatest() && uncovered("after", key, fine, box).length) {
      showActivity("Draft, refining…");
      await after("final", fine, box);
    }
    if (isLatest()) showActivity(fine ? `Preview at 1/${2 ** fine} size. Zoom in to judge detail.` : "", false);
  } catch (error) {
    release();
    if (isLatest()) fail(error);
  }
}

/** Put what the server says of the choices into the state. A draft's facts lack those of the method. */
function heed(message) {
  const { kernel, warnings = [] } = state.answer;
  if (message.isEstimating) {
    update({ answer: { status: "estimating" }, activity: { isBusy: true, text: "Finding the blur…" } });
  } else if (message.facts) {
    const answer = { status: "ready", facts: { ...facts(), ...message.facts }, warnings: message.facts.warnings ?? warnings };
    update({ answer: { ...answer, kernel: URL.createObjectURL(message.file) }, estimate: message.facts.estimate ?? state.estimate });
    URL.revokeObjectURL(kernel);
  } else if (message.warnings?.length) {
    update({ answer: { ...state.answer, warnings: [...new Set([...warnings, ...message.warnings])] } });
  }
}

/** The visible part first; then, under it, a coarse copy of the whole for when the view moves. */
async function showBefore(fine, box) {
  const key = JSON.stringify(looking()), before = (...rest) => fill(beforeLane, "before", looking(), key, "before", ...rest);
  if (!(await before(fine, box))) return;
  layers.before = layers.before.filter((piece) => piece.key === key);
  const { width, height } = frame();
  const whole = Math.max(fine, Math.ceil(Math.log2(Math.max(width, height) / OVERVIEW_SIDE)));
  before(whole, [0, 0, ...[width, height].map((side) => Math.ceil(side / 2 ** whole))]).catch(fail);
}

/** Ask for what a layer lacks of a box, and add the pieces as they come. */
async function fill(lane, layer, sent, key, what, ofLevel, box) {
  const boxes = uncovered(layer, key, ofLevel, box);
  if (!boxes.length) return true;
  return lane.ask(what, { ...sent, level: ofLevel, boxes }, (message) => {
    heed(message);
    if (!message.box) return;
    const piece = { key, level: ofLevel, box: message.box, image: message.image, isFinal: message.isFinal };
    // Over the stale pieces go the drafts, and over the coarse ones the fine.
    const rank = (each) => (each.key === key ? 100 * (1 + each.isFinal) - Math.abs(each.level - level()) : 0);
    layers[layer] = [...layers[layer], piece].sort((one, other) => rank(one) - rank(other)).slice(-MOST_PIECES);
    redraw();
  });
}

/** The parts of a box that no final piece covers; or all of it, if they are many. */
function uncovered(layer, key, ofLevel, box) {
  const done = layers[layer].filter((piece) => piece.key === key && piece.isFinal && piece.level === ofLevel);
  const rest = done.reduce((boxes, piece) => boxes.flatMap((each) => subtract(each, piece.box)), [box]);
  return rest.length > 6 ? [box] : rest;
}

function subtract(box, [x, y, width, height]) {
  const [left, top] = box, [right, bottom] = [left + box[2], top + box[3]];
  const [x0, x1, y0, y1] = [Math.max(left, x), Math.min(right, x + width), Math.max(top, y), Math.min(bottom, y + height)];
  if (x0 >= x1 || y0 >= y1) return [box];
  const around = [[left, top, right, y0], [left, y1, right, bottom], [left, y0, x0, y1], [x1, y0, right, y1]];
  return around.map(([a, b, c, d]) => [a, b, c - a, d - b]).filter((each) => each[2] > 0 && each[3] > 0);
}

watch(() => state.activity, () => {
  $("status").textContent = state.activity.text;
  document.body.setAttribute("aria-busy", state.activity.isBusy);
  if (!state.activity.isBusy) for (const done of whenSettled.splice(0)) done();
});
// The sweep hides the view, and gets the processor.
watch(() => state.tool === "sweep" || onView(), () => {
  if (state.tool !== "sweep") return refresh(state.isDragging);
  drafting = null;
  latest += 1;
  afterLane.stop();
});
