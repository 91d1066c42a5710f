// The page's one state. Controls only change it; all that is shown or sent to the server is derived from it.

import { about } from "./common.js";

export const USUAL_STRETCH = { percentile: 0.2, headroom: 1.5, gain: about.isMeasurement ? 8 : 1 };
export const firstPlane = (page) => about.pages[page].axes.map(({ name, length }) => (name === "Slice" ? length >> 1 : 0));

// The knobs are flags of `deblur restore`, as text. The page, the plane and the stretch say what is on view.
const START = { knobs: about.knobs, strokes: [], page: 0, at: firstPlane(0), stretch: about.isStretched ? USUAL_STRETCH : null };
const BRUSH = { radius: 30, erases: false };
const watchers = [];

export let state = {
  // The choices so far, and which of them holds. A reload keeps the work.
  history: [JSON.parse(sessionStorage.getItem(location.pathname)) ?? START],
  place: 0,
  isDragging: false,
  // One at a time: "", region, only, paint, streak, detail (which picks the place for a sweep) or sweep.
  tool: "",
  chosenBeforeTool: null,
  brush: BRUSH,
  sweep: { place: null, family: "defocus", key: "radius", depth: 0 },
  showsMap: false,
  // What the server made of the choices. Its status is estimating, ready (with facts) or failed (with an error).
  answer: { status: "estimating" },
  // What the latest estimate found. It stays known after the user takes the blur over.
  estimate: { starts: {}, byHand: {} },
  activity: { isBusy: true, text: "" },
  // Its status is idle, running, done, taken or failed.
  save: { status: "idle", text: "" },
};

export function update(changes) {
  state = { ...state, ...changes };
  for (const check of watchers) check();
}

/** Call `react` at the first update, and whenever what `select` gives has changed. */
export function watch(select, react) {
  let last = {};
  watchers.push(() => {
    const now = JSON.stringify(select());
    if (now === last) return;
    last = now;
    react();
  });
}

export const isSame = (one, other) => JSON.stringify(one) === JSON.stringify(other);
export const chosen = () => state.history[state.place];
export const canUndo = () => state.place > 0;
export const canRedo = () => state.place < state.history.length - 1;
export const canReset = () => !isSame([chosen(), state.brush], [START, BRUSH]);
export const undo = () => canUndo() && update({ place: state.place - 1, isDragging: false });
export const redo = () => canRedo() && update({ place: state.place + 1, isDragging: false });
export const useTool = (tool) => update({ tool, chosenBeforeTool: chosen() });

/** The knobs with these changes. One that is set to null is taken away. */
export function knobsWith(changes) {
  const entries = Object.entries({ ...chosen().knobs, ...changes }).filter(([, value]) => value !== null);
  return Object.fromEntries(entries.map(([key, value]) => [key, String(value)]));
}

/** Change some of the choices. All the changes of one drag make one step of the history. */
export function record(changes, isDragging = false) {
  const next = { ...chosen(), ...changes };
  if (isSame(next, chosen())) return update({ isDragging: state.isDragging && isDragging });
  const history = [...state.history.slice(0, state.place + !state.isDragging), next];
  // Any change but a stroke ends the painting.
  const tool = state.tool === "paint" && !changes.strokes ? "" : state.tool;
  update({ history, place: history.length - 1, isDragging, tool });
}

export const choose = (changes, isDragging = false) => record({ knobs: knobsWith(changes) }, isDragging);

export function reset() {
  record(START);
  update({ tool: "", brush: BRUSH });
}

watch(chosen, () => sessionStorage.setItem(location.pathname, JSON.stringify(chosen())));
