/** Which directions the capture has lit, as in lighting/coverage.py. Light from the rest fades out. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Vec3 } from "../geometry/vectors.js" */
/** @import { ShadingLight } from "./lamps.js" */
import { vectorsOf } from "../data/unpack.js";
import { angleBetween, clamp, DEGREE, dot, fibonacciDirections, scale } from "../geometry/vectors.js";
import { seenFrom } from "./lamps.js";

const CANDIDATE_GAPS = 400;
const MIN_GAP_RADIUS = 45 * DEGREE;
const FADE_START = 15 * DEGREE;
const FADE_END = 35 * DEGREE;

export class Coverage {
  #manifest;
  /** @type {{centre: Vec3, radius: number, cosine: number}[]} The large spherical caps that hold no training light. */
  #gaps = [];

  /** @param {Contents} contents A scene with no training directions takes light from all around. */
  constructor({ manifest, tensors }) {
    this.#manifest = manifest;
    if (!tensors.training_directions) return;
    const lit = vectorsOf(tensors.training_directions);
    for (const centre of fibonacciDirections(CANDIDATE_GAPS)) {
      const radius = lit.reduce((nearest, light) => Math.min(nearest, angleBetween(centre, light)), Math.PI);
      if (radius > MIN_GAP_RADIUS) this.#gaps.push({ centre, radius, cosine: Math.cos(radius) });
    }
  }

  /**
   * The weight, from 0 to 1, of light from a unit direction.
   * @param {Vec3} direction
   */
  litShare(direction) {
    let intoGap = 0;
    for (const { centre, radius, cosine } of this.#gaps) {
      if (dot(direction, centre) > cosine) intoGap = Math.max(intoGap, radius - angleBetween(direction, centre));
      if (intoGap >= FADE_END) break;
    }
    const ramp = clamp((FADE_END - intoGap) / (FADE_END - FADE_START), 0, 1);
    return ramp * ramp * (3 - 2 * ramp);
  }

  /**
   * The light as the scene takes it: with the capture's gain, and faded if the capture had none from there.
   * @param {ShadingLight} light
   * @returns {ShadingLight}
   */
  admitted(light) {
    const { direction } = seenFrom(light, this.#manifest.centre);
    return { ...light, colour: scale(light.colour, this.#manifest.gain * this.litShare(direction)) };
  }
}
