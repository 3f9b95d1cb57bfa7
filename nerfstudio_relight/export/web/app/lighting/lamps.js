/** Lamps in the form that the shaders take. */

/** @import { Vec3 } from "../geometry/vectors.js" */
/** @import { Lamp } from "./file.js" */
import { add, DEGREE, frameAround, GOLDEN_ANGLE, length, scale, subtract, toWorld, unit } from "../geometry/vectors.js";

/**
 * @typedef {object} ShadingLight The `Light` of shaders/common/light.glsl.
 * @property {Vec3} vector A point light's position, or the unit direction towards a distant light.
 * @property {boolean} isPoint
 * @property {Vec3} colour Its intensity, or its irradiance.
 * @property {number} spread What its angular size adds to a highlight's GGX alpha^2.
 * @property {number} angularRadius In radians, as the scene's centre sees it. It softens the shadow.
 * @property {Vec3} beamAxis
 * @property {number} beamCosine Of the angle from that axis at which the beam ends.
 * @property {number} beamFade The range of cosines over which it fades out.
 */

const NO_BEAM = { beamAxis: [0, 0, 0], beamCosine: -1, beamFade: 1 };
const MIN_BEAM_FADE = 1e-7;
const SOFT_SHADOW_SAMPLES = 16;

/**
 * A distant light with a sharp shadow.
 * @param {Vec3} direction A unit vector.
 * @param {Vec3} irradiance
 * @param {number} spread
 * @returns {ShadingLight}
 */
export function distantLight(direction, irradiance, spread) {
  return { vector: direction, isPoint: false, colour: irradiance, spread, angularRadius: 0, ...NO_BEAM };
}

/**
 * @param {Lamp} lamp
 * @param {Vec3} centre The scene's.
 * @returns {ShadingLight}
 */
export function shadingLight(lamp, centre) {
  const angularRadius = angularRadiusOf(lamp, centre);
  const size = { angularRadius, spread: (1 - Math.cos(angularRadius)) / 4 };
  if (lamp.type === "directional") return { ...distantLight(unit(lamp.direction), lamp.irradiance, 0), ...size };
  const light = { vector: lamp.position, isPoint: true, colour: lamp.intensity, ...size, ...NO_BEAM };
  if (lamp.type === "point") return light;
  const beamCosine = Math.cos((lamp.angle_deg * DEGREE) / 2);
  const beamFade = Math.max((1 - beamCosine) * lamp.blend, MIN_BEAM_FADE);
  return { ...light, beamAxis: unit(subtract(lamp.target, lamp.position)), beamCosine, beamFade };
}

/**
 * In radians, as seen from a point.
 * @param {Lamp} lamp
 * @param {Vec3} point
 */
export function angularRadiusOf(lamp, point) {
  if (lamp.type === "directional") return (lamp.angle_deg * DEGREE) / 2;
  return lamp.type === "point" ? Math.atan2(lamp.radius, length(subtract(lamp.position, point))) : 0;
}

/**
 * The unit direction from a point towards the light, and the irradiance there, whatever its beam.
 * @param {ShadingLight} light
 * @param {Vec3} point
 */
export function seenFrom(light, point) {
  if (!light.isPoint) return { direction: light.vector, irradiance: light.colour };
  const offset = subtract(light.vector, point);
  const distance = Math.max(length(offset), 1e-12);
  return { direction: scale(offset, 1 / distance), irradiance: scale(light.colour, distance ** -2) };
}

/**
 * Values of the light's `vector` that are spread over its disc. Its shadow is the mean of their sharp ones.
 * @param {ShadingLight} light
 * @param {Vec3} centre The scene's.
 * @param {boolean} isDraft Whether one sample must do.
 * @returns {Vec3[]}
 */
export function discSamples(light, centre, isDraft) {
  if (isDraft || !light.angularRadius) return [light.vector];
  const frame = frameAround(seenFrom(light, centre).direction);
  const distance = length(subtract(light.vector, centre));
  return Array.from({ length: SOFT_SHADOW_SAMPLES }, (_, index) => {
    // Vogel's spiral covers a disc evenly.
    const offset = Math.tan(light.angularRadius) * Math.sqrt((index + 0.5) / SOFT_SHADOW_SAMPLES);
    const azimuth = index * GOLDEN_ANGLE;
    const toSample = toWorld(frame, [offset * Math.cos(azimuth), offset * Math.sin(azimuth), 1]);
    return light.isPoint ? add(centre, scale(toSample, distance)) : unit(toSample);
  });
}
