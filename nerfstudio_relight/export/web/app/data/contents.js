/** What export/web/contents.py put into the page. */

/** @import { Frame, Vec3 } from "../geometry/vectors.js" */
/** @import { Tensors } from "./unpack.js" */
import { unpackTensors } from "./unpack.js";

/**
 * @typedef {object} MapEntry
 * @property {string} name As a lighting file gives it.
 * @property {number} suns How many of its patches, the first ones, are suns.
 * @property {number} patches
 * @property {number} unit The radiance that 1 stands for in its tensors.
 * @property {number} scale The scale at which the visitor first gets it.
 */

/**
 * @typedef {object} Manifest Positions are measured from `origin`, except in `home` and `lighting`.
 * @property {string} title
 * @property {"deferred" | "per_splat" | "prtgs" | "prtgs_deferred" | "relief"} renderer
 * @property {Record<string, number>} settings The renderer's own.
 * @property {string[]} components
 * @property {Vec3} origin
 * @property {Vec3} centre
 * @property {number} radius
 * @property {string} up
 * @property {Record<string, Frame>} upFrames The world directions of a map's axes, for each up axis.
 * @property {number} gain From the capture's unit of light to its unit of pixel value.
 * @property {number} usualIrradiance What shows the object well.
 * @property {boolean} isSingleView
 * @property {object} home A frame of transforms.json.
 * @property {object} lighting The content of a lighting file.
 * @property {object} keyLight A lighting file with the one lamp that the visitor can add.
 * @property {MapEntry[]} maps
 */

/**
 * @typedef {object} Contents
 * @property {Manifest} manifest
 * @property {Record<string, string>} shaders The GLSL sources, by their paths under shaders/.
 * @property {Tensors} tensors
 */

/** @returns {Promise<Contents>} */
export async function readContents() {
  const blocks = [...document.querySelectorAll("script.tensors")];
  const unpacked = await Promise.all(blocks.map((block) => unpackTensors(block.textContent)));
  return { manifest: readJson("manifest"), shaders: readJson("shaders"), tensors: Object.assign({}, ...unpacked) };
}

/**
 * The tensors of a block that is not unpacked as the page opens.
 * @param {string} name
 */
export function readTile(name) {
  return unpackTensors(textOf(name));
}

/** @param {string} id */
function readJson(id) {
  return JSON.parse(textOf(id));
}

/** @param {string} id */
function textOf(id) {
  const text = document.getElementById(id)?.textContent;
  if (!text) throw new Error(`It has no ${id}.`);
  return text;
}
