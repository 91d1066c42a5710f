// Keeps the screen filled: the picture as it is, then a draft of the visible part, then its final form.

import { $, showError } from "./common.js";
import { current } from "./choices.js";
import { Lane } from "./link.js";
import { frame, layers, level, redraw, view, visible } from "./viewer.js";

// While something is dragged only drafts are made: a final form in work would hold the next draft up.
const SETTLE_MS = 160;
// Changes wait for the draft that is under way, or a fast drag would cancel every one. But not for long.
const PATIENCE_MS = 500;
const MOST_DRAFT_PIXELS = 1.1e6, OVERVIEW_SIDE = 1600, MOST_PIECES = 60;

export const display = { stretch: null };
export const hooks = { described() {} };
export const looking = () => ({ page: view.page, at: view.at, stretch: display.stretch });

const [beforeLane, afterLane] = [new Lane("before"), new Lane("after")];
let isPaused = false, isDue = false, drafting = null, settlesAt = 0, latest = 0, shown = {}, held = null;
const whenSettled = [];

/** Call after any change. `isLive` says that more are likely to follow at once. */
export function refresh(isLive = false) {
  settlesAt = isLive ? performance.now() + SETTLE_MS : 0;
  isDue = true;
  if (isPaused) return;
  document.body.setAttribute("aria-busy", true);
  if (!drafting) run();
}

export function pause(wanted) {
  [isPaused, drafting] = [wanted, null];
  latest += 1;
  afterLane.stop();
  if (!wanted) refresh();
}

/** Go on showing these choices, whatever is chosen meanwhile; or with null, the latest again. */
export function hold(choices) {
  const wasHeld = held;
  held = choices;
  if (wasHeld) refresh();
}

/** Resolves once the view is in its final form. */
export function settled() {
  return document.body.getAttribute("aria-busy") === "true" ? new Promise((done) => whenSettled.push(done)) : null;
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
  const [fine, sent] = [level(), { ...(held ?? current()), ...looking() }], box = visible(fine);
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
      showError(null);
      redraw();
    }
    release();
    if (isLatest() && settlesAt) await new Promise((done) => setTimeout(done, settlesAt - performance.now()));
    if (isLatest() && uncovered("after", key, fine, box).length) {
      $("status").textContent = "Draft, refining…";
      await after("final", fine, box);
    }
    if (isLatest()) finish(fine ? `Preview at 1/${2 ** fine} size. Zoom in to judge detail.` : "");
  } catch (error) {
    release();
    if (!isLatest()) return;
    layers.after = [];
    hooks.described({ hasFailed: true });
    showError(error);
    redraw();
    finish("");
  }
}

function finish(status) {
  $("status").textContent = status;
  document.body.setAttribute("aria-busy", false);
  for (const done of whenSettled.splice(0)) done();
}

/** The visible part first; then, under it, a coarse copy of the whole for when the view moves. */
async function showBefore(fine, box) {
  const key = JSON.stringify(looking()), before = (...rest) => fill(beforeLane, "before", looking(), key, "before", ...rest);
  if (!(await before(fine, box))) return;
  layers.before = layers.before.filter((piece) => piece.key === key);
  const { width, height } = frame();
  const whole = Math.max(fine, Math.ceil(Math.log2(Math.max(width, height) / OVERVIEW_SIDE)));
  before(whole, [0, 0, ...[width, height].map((side) => Math.ceil(side / 2 ** whole))]).catch(showError);
}

/** Ask for what a layer lacks of a box, and add the pieces as they come. */
async function fill(lane, layer, sent, key, what, ofLevel, box) {
  const boxes = uncovered(layer, key, ofLevel, box);
  if (!boxes.length) return true;
  return lane.ask(what, { ...sent, level: ofLevel, boxes }, (message) => {
    if (message.isEstimating) $("status").textContent = "Finding the blur…";
    if (message.isEstimating || message.facts || message.warnings?.length) hooks.described(message);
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
