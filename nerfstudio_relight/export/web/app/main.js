/** Opens the page, and offers `window.relight`. */

import { readContents } from "./data/contents.js";
import { Display } from "./display.js";
import { PageError } from "./errors.js";
import { readCamera } from "./geometry/camera.js";
import { readLighting } from "./lighting/file.js";
import { element, showFailure } from "./ui/dom.js";
import { startInterface } from "./ui/interface.js";

async function open() {
  if (typeof DecompressionStream === "undefined" || !Array.prototype.with) {
    throw new PageError("This browser is too old for this page. Use one from 2023 or later.");
  }
  const contents = await readContents();
  const display = new Display(element("canvas", HTMLCanvasElement), contents);
  startInterface(display, contents);
  return { display, manifest: contents.manifest };
}

const opened = open();
opened.catch(showFailure);

/**
 * Draws the scene, without changing what the visitor sees.
 * @param {object} camera The keys of a frame of transforms.json: transform_matrix, fl_x, fl_y, cx, cy, w and h.
 * @param {object | string} lighting The content of a lighting file.
 * @param {string} component What is shown. By default, the relit picture.
 * @returns {Promise<string>} A PNG in a data URL: sRGB over black, w × h.
 */
async function render(camera, lighting, component = "relit") {
  const { display, manifest } = await opened;
  if (!manifest.components.includes(component)) {
    throw new PageError(`Expected a component among ${manifest.components.join(", ")}, got ${component}.`);
  }
  const look = { lights: readLighting(lighting, manifest), component, exposure: 0, showsMap: false };
  return display.toPng(readCamera(camera, manifest.origin), look);
}

Object.assign(window, { relight: { render } });
