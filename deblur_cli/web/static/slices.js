// For stacks and measurements: which picture is on view, and how its values are shown.

import { $, about, clamp } from "./common.js";
import { Slider } from "./slider.js";
import { USUAL_STRETCH, chosen, firstPlane, record, watch } from "./state.js";
import { fit, frame } from "./viewer.js";

/** The axes that the picture on view can move along, each with its index and the choices for another one. */
function axes() {
  const { page, at } = chosen();
  const pages = { name: "Page", length: about.pages.length, index: page, moved: (to) => ({ page: to, at: firstPlane(to) }) };
  const own = frame().axes.map((axis, number) => ({ ...axis, index: at[number], moved: (to) => ({ at: at.with(number, to) }) }));
  return [pages, ...own].filter(({ length }) => length > 1);
}

function goTo({ length, moved }, index, isDragging) {
  record(moved(clamp(Math.round(index), 0, length - 1)), isDragging);
}

/** Move through the depth of a stack, or else along the last axis. */
export function stepSlice(by) {
  const axis = axes().find(({ name }) => name === "Slice") ?? axes().at(-1);
  if (axis) goTo(axis, axis.index + by);
}

function addSlider(number) {
  const row = $("slice-row").content.firstElementChild.cloneNode(true), [label, range] = row.children;
  row.id = `index-${number}`;
  label.htmlFor = range.id = `index-${number}-range`;
  $("slices").append(row);
  return new Slider(row, { set: (place, isDragging) => goTo(axes()[number], place - 1, isDragging) });
}

const indices = [];
function showAxes() {
  for (const { row } of indices.splice(axes().length)) row.remove();
  for (const [number, { name, length, index }] of axes().entries()) {
    const slider = (indices[number] ??= addSlider(number));
    slider.row.firstElementChild.textContent = name;
    slider.range.max = length;
    slider.number.ariaLabel = `${name} as a number`;
    slider.number.nextSibling.textContent = `/${length}`;
    slider.show(index + 1);
  }
  $("slices").hidden = !indices.length;
  $("display").hidden = !about.isStretched && !indices.length;
}

const stretches = [["black", "percentile", null], ["white", "headroom", [0.05, 50]], ["lift", "gain", [1, 1000]]].map(([id, key, span]) => {
  const set = (value, isDragging) => record({ stretch: { ...chosen().stretch, [key]: clamp(value, ...(span ?? [0, 95])) } }, isDragging);
  return [key, new Slider($(id), { span, set, reset: () => set(USUAL_STRETCH[key], false) })];
});

function showStretch() {
  $("stretch").checked = Boolean(chosen().stretch);
  for (const [key, slider] of stretches) slider.show(chosen().stretch?.[key]);
}

$("stretch").onchange = () => record({ stretch: $("stretch").checked ? USUAL_STRETCH : null });
watch(axes, showAxes);
watch(() => chosen().stretch, showStretch);
watch(() => chosen().page, fit);
