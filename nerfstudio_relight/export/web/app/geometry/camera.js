/** A pinhole camera. */

/** @import { Frame, Vec3 } from "./vectors.js" */
import { PageError } from "../errors.js";
import { scale, subtract } from "./vectors.js";

/**
 * @typedef {object} Camera The centre of its top left pixel is (0.5, 0.5).
 * @property {Frame} axes Right, up and back.
 * @property {Vec3} eye Measured from the scene's origin.
 * @property {number} fx
 * @property {number} fy
 * @property {number} cx
 * @property {number} cy
 * @property {number} width
 * @property {number} height
 */

/**
 * The camera that a frame of transforms.json describes. Throws a PageError that names a key that is wrong.
 * @param {any} frame
 * @param {Vec3} origin The point of the capture's world from which the scene is measured.
 * @returns {Camera}
 */
export function readCamera(frame, origin) {
  /** @type {(key: string, expected: string, isValid: (value: any) => boolean) => any} */
  const checked = (key, expected, isValid) => {
    if (isValid(frame?.[key])) return frame[key];
    throw new PageError(`Expected the camera's ${key} to be ${expected}, got ${JSON.stringify(frame?.[key])}.`);
  };
  /** @type {(row: any) => boolean} */
  const isRow = (row) => Array.isArray(row) && row.length === 4 && row.every(Number.isFinite);
  /** @type {(rows: any) => boolean} */
  const isPose = (rows) => Array.isArray(rows) && [3, 4].includes(rows.length) && rows.every(isRow);
  /** @type {(key: string) => number} */
  const focal = (key) => checked(key, "a positive number", (value) => Number.isFinite(value) && value > 0);
  /** @type {(key: string) => number} */
  const side = (key) => checked(key, "a positive whole number", (value) => Number.isInteger(value) && value > 0);

  /** @type {number[][]} */
  const rows = checked("transform_matrix", "3 or 4 rows of 4 numbers", isPose).slice(0, 3);
  const [right, up, back, eye] = [0, 1, 2, 3].map((column) => rows.map((row) => row[column]));
  return {
    axes: [right, up, back],
    eye: subtract(eye, origin),
    fx: focal("fl_x"),
    fy: focal("fl_y"),
    cx: checked("cx", "a number", Number.isFinite),
    cy: checked("cy", "a number", Number.isFinite),
    width: side("w"),
    height: side("h"),
  };
}

/**
 * The same picture, as large as fits in the new size, and centred in it.
 * @param {Camera} camera
 * @param {number} width
 * @param {number} height
 * @returns {Camera}
 */
export function resized(camera, width, height) {
  const zoom = Math.min(width / camera.width, height / camera.height);
  const cx = width / 2 + (camera.cx - camera.width / 2) * zoom;
  const cy = height / 2 + (camera.cy - camera.height / 2) * zoom;
  return { ...camera, fx: camera.fx * zoom, fy: camera.fy * zoom, cx, cy, width, height };
}

/**
 * The `Camera` of shaders/common/camera.glsl.
 * @param {Camera} camera
 */
export function cameraUniform(camera) {
  const [right, up, back] = camera.axes;
  return {
    toWorld: [right, scale(up, -1), scale(back, -1)].flat(),
    eye: camera.eye,
    focal: [camera.fx, camera.fy],
    principal: [camera.cx, camera.cy],
    size: [camera.width, camera.height],
  };
}
