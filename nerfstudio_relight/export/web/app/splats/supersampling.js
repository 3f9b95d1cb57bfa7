/** The supersampling of scenes/splats/picture.py. */

/** @import { Manifest } from "../data/contents.js" */
/** @import { Camera } from "../geometry/camera.js" */
import { length, subtract } from "../geometry/vectors.js";

const MAX_SUPERSAMPLING = 4;
const MAX_SUPERSAMPLED_SIDE = 512;
const FINEST_SAMPLE = 1.35;

/**
 * The samples along each side of a pixel. A distant object has detail finer than a pixel, which one would make shimmer.
 * @param {Camera} camera
 * @param {Manifest} manifest
 */
export function supersampling(camera, { centre, radius, settings }) {
  const pixelWidth = length(subtract(camera.eye, centre)) / camera.fx;
  const useful = pixelWidth / (FINEST_SAMPLE * settings.pixel_size);
  const affordable = (MAX_SUPERSAMPLED_SIDE * pixelWidth) / (2 * radius);
  return Math.max(Math.floor(Math.min(useful, affordable, MAX_SUPERSAMPLING)), 1);
}
