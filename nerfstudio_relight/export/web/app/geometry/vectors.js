/** Vectors and rotations in three dimensions. */

/** @typedef {number[]} Vec3 */
/** @typedef {Vec3[]} Frame The world directions of three orthonormal axes: a rotation matrix, column by column. */

export const DEGREE = Math.PI / 180;
export const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

/** @type {(a: Vec3, b: Vec3) => Vec3} */
export const add = (a, b) => [a[0] + b[0], a[1] + b[1], a[2] + b[2]];

/** @type {(a: Vec3, b: Vec3) => Vec3} */
export const subtract = (a, b) => [a[0] - b[0], a[1] - b[1], a[2] - b[2]];

/** @type {(a: Vec3, factor: number) => Vec3} */
export const scale = (a, factor) => [a[0] * factor, a[1] * factor, a[2] * factor];

/** @type {(a: Vec3, b: Vec3) => number} */
export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

/** @type {(a: Vec3, b: Vec3) => Vec3} */
export const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];

/** @type {(a: Vec3) => number} */
export const sum = (a) => a[0] + a[1] + a[2];

/** @type {(a: Vec3) => number} */
export const length = (a) => Math.sqrt(dot(a, a));

/** @type {(a: Vec3) => Vec3} */
export const unit = (a) => scale(a, 1 / (length(a) || 1));

/** @type {(value: number, low: number, high: number) => number} */
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** @type {(a: Vec3, b: Vec3) => number} The angle between two unit vectors, in radians. */
export const angleBetween = (a, b) => Math.acos(clamp(dot(a, b), -1, 1));

/** @type {(frame: Frame, local: Vec3) => Vec3} */
export const toWorld = (frame, local) =>
  add(add(scale(frame[0], local[0]), scale(frame[1], local[1])), scale(frame[2], local[2]));

/** @type {(frame: Frame, vector: Vec3) => Vec3} */
export const toLocal = (frame, vector) => frame.map((axis) => dot(axis, vector));

/**
 * The vector turned anticlockwise about a unit axis, by Rodrigues' formula.
 * @param {Vec3} vector
 * @param {Vec3} axis
 * @param {number} radians
 */
export function rotate(vector, axis, radians) {
  const along = scale(axis, dot(axis, vector));
  const across = scale(subtract(vector, along), Math.cos(radians));
  return add(add(along, across), scale(cross(axis, vector), Math.sin(radians)));
}

/**
 * A right-handed frame whose last axis is the given unit vector.
 * @param {Vec3} axis
 * @returns {Frame}
 */
export function frameAround(axis) {
  const magnitudes = axis.map(Math.abs);
  const leastAligned = [0, 0, 0].with(magnitudes.indexOf(Math.min(...magnitudes)), 1);
  const tangent = unit(cross(leastAligned, axis));
  return [tangent, cross(axis, tangent), axis];
}

/**
 * Unit vectors spread evenly over the sphere, from the top down.
 * @param {number} count
 * @returns {Vec3[]}
 */
export function fibonacciDirections(count) {
  return Array.from({ length: count }, (_, index) => {
    const z = 1 - (2 * index + 1) / count;
    const ring = Math.sqrt(1 - z * z);
    return [ring * Math.cos(index * GOLDEN_ANGLE), ring * Math.sin(index * GOLDEN_ANGLE), z];
  });
}
