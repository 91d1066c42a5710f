// For stacks and measurements: which picture is on view, and how its values are shown.

import { $, about, clamp } from "./common.js";
import { display, refresh } from "./fetching.js";
import { Slider } from "./slider.js";
import { fit, frame, view } from "./viewer.js";

const steps = new WeakMap();

/** Moves the depth of a stack, or else the last of the sliders. */
export function stepSlice(by) {
  const rows = [...$("slices").querySelectorAll(".slider")];
  steps.get(rows.find((row) => row.firstElementChild.textContent === "Slice") ?? rows.at(-1))?.(by);
}

function indexSlider(name, length, index, go) {
  const row = $("brush").cloneNode(true), [label, range] = row.children;
  row.removeAttribute("id");
  row.removeAttribute("title");
  Object.assign(range, { id: `index-${$("slices").children.length}`, min: 1, max: length });
  Object.assign(label, { htmlFor: range.id, textContent: name });
  const set = (number, isLive) => {
    index = clamp(Math.round(number), 1, length) - 1;
    slider.show(index + 1);
    go(index, isLive);
  };
  const slider = new Slider(row, { set });
  slider.number.ariaLabel = `${name} as a number`;
  slider.number.nextSibling.textContent = `/${length}`;
  slider.show(index + 1);
  steps.set(row, (by) => set(index + 1 + by, false));
  $("slices").append(row);
  $("slices").hidden = false;
  return row;
}

let rows = [];
function showAxes() {
  for (const row of rows) row.remove();
  view.at = frame().axes.map(({ name, length }) => (name === "Slice" ? length >> 1 : 0));
  rows = frame().axes.flatMap(({ name, length }, axis) => length < 2 ? [] : [
    indexSlider(name, length, view.at[axis], (index, isLive) => {
      view.at = view.at.with(axis, index);
      refresh(isLive);
    }),
  ]);
}

if (about.pages.length > 1) {
  indexSlider("Page", about.pages.length, 0, (page) => {
    view.page = page;
    showAxes();
    fit();
  });
}
showAxes();

const usual = { percentile: 0.2, headroom: 1.5, gain: about.isMeasurement ? 8 : 1 }, stretch = { ...usual };
const sliders = [["black", "percentile", null], ["white", "headroom", [0.05, 50]], ["lift", "gain", [1, 1000]]].map(([id, key, span]) => {
  const set = (value, isLive) => {
    stretch[key] = clamp(value, ...(span ?? [0, 95]));
    showStretch();
    refresh(isLive);
  };
  return [key, new Slider($(id), { span, set, reset: () => set(usual[key], false) })];
});

function showStretch() {
  display.stretch = $("stretch").checked ? { ...stretch } : null;
  for (const [key, slider] of sliders) slider.show(display.stretch?.[key]);
}

$("stretch").onchange = () => {
  showStretch();
  refresh();
};
$("display").hidden = !about.isStretched && $("slices").hidden;
showStretch();
