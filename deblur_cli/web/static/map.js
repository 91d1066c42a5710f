// The blur, laid over the picture.

import { $ } from "./common.js";
import { known } from "./blur.js";
import { current } from "./choices.js";
import { looking } from "./fetching.js";
import { Lane } from "./link.js";
import { layers, redraw } from "./viewer.js";

const lane = new Lane("map");
let isShown = false, drawnFor = null;

export function toggleMap() {
  [isShown, drawnFor, layers.map] = [!isShown, null, null];
  $("map").setAttribute("aria-pressed", isShown);
  lane.stop();
  refreshMap();
  redraw();
}

export function refreshMap() {
  const sent = { ...current(), ...looking() };
  $("map-key").hidden = !(isShown && known.varies);
  if (!isShown || JSON.stringify(sent) === drawnFor) return;
  drawnFor = JSON.stringify(sent);
  const show = ({ image = null }) => {
    layers.map = image;
    redraw();
  };
  // The view meets the same error, and tells of it.
  lane.ask("map", sent, show).catch(show);
}
