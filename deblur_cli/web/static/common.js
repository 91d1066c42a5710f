// What every part of the page uses.

export const $ = (id) => document.getElementById(id);
export const about = JSON.parse($("about").textContent);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const rounded = (value) => Number(value.toFixed(value < 10 ? 2 : 1));

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Mark the one button of a group that has this value. */
export function press(group, value) {
  for (const button of group.children) button.setAttribute("aria-pressed", button.value === value);
}
