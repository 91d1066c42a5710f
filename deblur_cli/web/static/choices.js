// What the user has chosen, with its history. The knobs are flags of `deblur restore`, as text.

import { about } from "./common.js";

const start = { knobs: about.knobs, strokes: [] };
// A reload keeps the work.
const history = [JSON.parse(sessionStorage.getItem(location.pathname)) ?? start];
const listeners = [];
let place = 0;
let isOpen = false;

export const current = () => history[place];
export const canUndo = () => place > 0;
export const canRedo = () => place < history.length - 1;
export const isAtStart = () => JSON.stringify(current()) === JSON.stringify(start);
export const onChange = (listener) => listeners.push(listener);

/** A knob set to null is taken away. The `isLive` changes of one drag make one step of the history. */
export function choose(changes, { strokes = current().strokes, isLive = false } = {}) {
  const entries = Object.entries({ ...current().knobs, ...changes }).filter(([, value]) => value !== null);
  record({ knobs: Object.fromEntries(entries.map(([key, value]) => [key, String(value)])), strokes }, isLive);
}

export const reset = () => record(start, false);
export const undo = () => canUndo() && go(place - 1, false);
export const redo = () => canRedo() && go(place + 1, false);

function record(next, isLive) {
  if (JSON.stringify(next) === JSON.stringify(current())) {
    isOpen &&= isLive;
    return;
  }
  history.splice(isOpen ? place : place + 1, Infinity, next);
  go(history.length - 1, isLive);
}

function go(to, isLive) {
  [place, isOpen] = [to, isLive];
  sessionStorage.setItem(location.pathname, JSON.stringify(current()));
  for (const listener of listeners) listener(isLive);
}
