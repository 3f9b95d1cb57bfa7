/** A lamp in the visitor's terms: where it is around the object, and how the object sees it. */

/** @import { Vec3 } from "../geometry/vectors.js" */
/** @import { Lamp } from "../lighting/file.js" */
import { add, clamp, DEGREE, length, scale, subtract } from "../geometry/vectors.js";
import { angularRadiusOf, seenFrom, shadingLight } from "../lighting/lamps.js";

/**
 * @typedef {object} LampPose
 * @property {Vec3} direction From the scene's centre.
 * @property {number} distance In world units. It is 1 for a distant lamp.
 * @property {number} irradiance At the centre, in the brightest channel.
 * @property {Vec3} tint Linear RGB, whose largest is 1.
 * @property {number} angularRadius In radians.
 */

/** @type {(lamp: Lamp, centre: Vec3) => LampPose} */
export function poseOf(lamp, centre) {
  const light = shadingLight(lamp, centre);
  const { direction, irradiance: colour } = seenFrom(light, centre);
  const irradiance = Math.max(...colour);
  return {
    direction,
    distance: light.isPoint ? length(subtract(light.vector, centre)) : 1,
    irradiance,
    tint: irradiance ? scale(colour, 1 / irradiance) : [1, 1, 1],
    angularRadius: angularRadiusOf(lamp, centre),
  };
}

/**
 * A copy of the lamp with some of its pose changed. A spot light keeps its target.
 * @param {Lamp} lamp
 * @param {Vec3} centre
 * @param {Partial<LampPose>} changes
 * @returns {Lamp}
 */
export function posed(lamp, centre, changes) {
  const { direction, distance, irradiance, tint, angularRadius } = { ...poseOf(lamp, centre), ...changes };
  const colour = scale(tint, irradiance * distance ** 2);
  if (lamp.type === "directional") {
    return { ...lamp, direction, irradiance: colour, angle_deg: (2 * angularRadius) / DEGREE };
  }
  const moved = { ...lamp, position: add(centre, scale(direction, distance)), intensity: colour };
  return moved.type === "point" ? { ...moved, radius: distance * Math.tan(angularRadius) } : moved;
}

/**
 * One channel of linear light as an sRGB byte.
 * @param {number} linear
 */
export function toSrgbByte(linear) {
  const encoded = linear <= 0.0031308 ? 12.92 * linear : 1.055 * linear ** (1 / 2.4) - 0.055;
  return Math.round(255 * clamp(encoded, 0, 1));
}

/** @type {(tint: Vec3) => string} */
export function tintToHex(tint) {
  return `#${tint.map((channel) => toSrgbByte(channel).toString(16).padStart(2, "0")).join("")}`;
}

/** @type {(hex: string) => Vec3} */
export function hexToTint(hex) {
  const encoded = [1, 3, 5].map((start) => Number.parseInt(hex.slice(start, start + 2), 16) / 255);
  const linear = encoded.map((value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4));
  const brightest = Math.max(...linear);
  return brightest ? scale(linear, 1 / brightest) : [1, 1, 1];
}
