// The blur, laid over the picture.

import { $ } from "./common.js";
import { facts, onView } from "./choices.js";
import { Lane } from "./link.js";
import { state, update, watch } from "./state.js";
import { layers, redraw } from "./viewer.js";

const lane = new Lane("map");

export const toggleMap = () => update({ showsMap: !state.showsMap });

function draw({ image = null }) {
  layers.map = image;
  redraw();
}

watch(() => state.showsMap && state.answer, () => {
  $("map").setAttribute("aria-pressed", state.showsMap);
  $("map-key").hidden = !(state.showsMap && facts().varies);
  lane.stop();
  // The view meets the same error, and tells of it.
  if (state.showsMap && facts().family) lane.ask("map", onView(), draw).catch(draw);
  else draw({});
});
