/** The environment maps in the page, each summed into blocks and patches as lighting/patches.py does. */

/** @import { Contents, Manifest, MapEntry } from "../data/contents.js" */
/** @import { Frame, Vec3 } from "../geometry/vectors.js" */
/** @import { Coverage } from "./coverage.js" */
/** @import { MapLight } from "./file.js" */
/** @import { ShadingLight } from "./lamps.js" */
import { vectorsOf } from "../data/unpack.js";
import { add, DEGREE, length, rotate, scale, sum, toWorld, unit } from "../geometry/vectors.js";
import { distantLight } from "./lamps.js";

/** @typedef {{direction: Vec3, irradiance: Vec3}} Block A small part of a map, in the world frame. */
/** @typedef {{light: ShadingLight, blocks: Block[]}} Patch A group of blocks, and one light that stands for them. */

/**
 * The world directions of a map's own axes.
 * @param {MapLight} light
 * @param {Manifest} manifest
 * @returns {Frame}
 */
export function mapToWorld(light, manifest) {
  const frame = manifest.upFrames[light.up];
  return frame.map((axis) => rotate(axis, frame[2], light.rotation_deg * DEGREE));
}

/**
 * A map's entry in the manifest, and a function that gives its tensors by name.
 * @param {string} name
 * @param {Contents} contents
 */
export function storedMap(name, { manifest, tensors }) {
  const entry = /** @type {MapEntry} */ (manifest.maps.find((map) => map.name === name));
  return { ...entry, tensor: (/** @type {string} */ part) => tensors[`maps/${name}/${part}`] };
}

/**
 * A map's suns and the other patches, as the scene takes them. Those with no light are left out.
 * @param {MapLight} light
 * @param {Contents} contents
 * @param {Coverage} coverage
 * @returns {{suns: ShadingLight[], sky: Patch[]}}
 */
export function worldPatches(light, contents, coverage) {
  const map = storedMap(light.map, contents);
  const frame = mapToWorld(light, contents.manifest);
  const gain = contents.manifest.gain * map.unit * light.scale;
  const irradiances = vectorsOf(map.tensor("irradiance"));
  const labels = map.tensor("labels").values;
  /** @type {Block[][]} */
  const groups = Array.from({ length: map.patches }, () => []);
  for (const [index, local] of vectorsOf(map.tensor("directions")).entries()) {
    const direction = toWorld(frame, local);
    const irradiance = scale(irradiances[index], gain * coverage.litShare(direction));
    if (sum(irradiance) > 0) groups[labels[index]].push({ direction, irradiance });
  }
  /** @type {(groups: Block[][]) => Patch[]} */
  const litPatches = (groups) => groups.filter((blocks) => blocks.length).map(patchOf);
  return {
    suns: litPatches(groups.slice(0, map.suns)).map((patch) => patch.light),
    sky: litPatches(groups.slice(map.suns)),
  };
}

/** @type {(blocks: Block[]) => Patch} */
function patchOf(blocks) {
  const irradiance = blocks.map((block) => block.irradiance).reduce(add);
  const moment = blocks.map((block) => scale(block.direction, sum(block.irradiance) / sum(irradiance))).reduce(add);
  // 1 - |mean| is the patch's variance along one axis; the half vector moves half as far as the light.
  const spread = Math.max(1 - length(moment), 0) / 2;
  return { light: distantLight(unit(moment), irradiance, spread), blocks };
}
