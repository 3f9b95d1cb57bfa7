/** Indirect light from a grid of probes, as in scenes/bigs/probes.py. */

/** @import { Tensors } from "../data/unpack.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Texture } from "../gpu/texture.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
import { RecentCache } from "../data/cache.js";
import { vectorsOf } from "../data/unpack.js";
import { ShBasis } from "../geometry/sh.js";
import { seenFrom } from "../lighting/lamps.js";

const PROBE_DEGREE = 4;
const CACHED_LIGHTS = 6;
const LARGEST_HALF_FLOAT = 65504;

export class ProbeGrid {
  #gpu;
  #counts;
  #coefficients;
  #positions;
  #basis = new ShBasis(PROBE_DEGREE);
  /** @type {RecentCache<Texture>} */
  #cache = new RecentCache(CACHED_LIGHTS, (texture) => texture.release());

  /**
   * @param {Gpu} gpu
   * @param {Tensors} tensors
   */
  constructor(gpu, { probes, probe_box }) {
    const counts = probes.shape.slice(0, 3);
    const [low, high] = vectorsOf(probe_box);
    const spacings = counts.map((count, axis) => (high[axis] - low[axis]) / (count - 1));
    this.#gpu = gpu;
    this.#counts = counts;
    this.#coefficients = probes.values;
    this.#positions = Array.from({ length: counts[0] * counts[1] * counts[2] }, (_, probe) => {
      const row = Math.floor(probe / counts[2]);
      const steps = [Math.floor(row / counts[1]), row % counts[1], probe % counts[2]];
      return steps.map((step, axis) => low[axis] + step * spacings[axis]);
    });
    /** From the world to a texture whose texels' centres are the probes. */
    this.uniforms = {
      probeScale: counts.map((count, axis) => 1 / (count * spacings[axis])),
      probeOffset: counts.map((count, axis) => (0.5 - low[axis] / spacings[axis]) / count),
    };
  }

  /**
   * A volume of irradiance * max(T_ind, 0). It is good until the next call.
   * @param {ShadingLight} lamp
   */
  lightFromLamp(lamp) {
    return this.#volume(lamp, (texels) => {
      for (const [probe, position] of this.#positions.entries()) {
        const { direction, irradiance } = seenFrom(lamp, position);
        const functions = this.#basis.at(direction);
        for (let channel = 0; channel < 3; channel++) {
          texels[4 * probe + channel] = irradiance[channel] * this.#transfer(probe, channel, functions, 0);
        }
      }
    });
  }

  /**
   * The sum of those volumes over distant lights. A draft sums the lights first, which clamps once instead of for each.
   * @param {ShadingLight[]} lights
   * @param {boolean} isDraft
   */
  lightFromSky(lights, isDraft) {
    return this.#volume([lights, isDraft], (texels) => {
      const { count } = this.#basis;
      const blocks = lights.map((light) => ({ direction: light.vector, irradiance: light.colour }));
      for (const group of isDraft ? [blocks] : blocks.map((block) => [block])) {
        const lightSh = this.#basis.project(group, count);
        for (let probe = 0; probe < this.#positions.length; probe++) {
          for (let channel = 0; channel < 3; channel++) {
            texels[4 * probe + channel] += this.#transfer(probe, channel, lightSh, channel * count);
          }
        }
      }
    });
  }

  /**
   * As in the stored tensor, z changes fastest, so the volume's coordinates are zyx.
   * @param {unknown} key
   * @param {(texels: Float32Array) => void} fill
   */
  #volume(key, fill) {
    return this.#cache.get(key, () => {
      const texels = new Float32Array(4 * this.#positions.length);
      fill(texels);
      const storable = texels.map((value) => Math.min(value, LARGEST_HALF_FLOAT));
      return this.#gpu.texture("RGBA16F", this.#counts.toReversed(), { smooth: true }).write(storable);
    });
  }

  /**
   * The dot product of one channel of a probe with some SH, or 0 if that is negative.
   * @param {number} probe
   * @param {number} channel
   * @param {Float64Array} sh
   * @param {number} shStart
   */
  #transfer(probe, channel, sh, shStart) {
    const coefficients = this.#coefficients;
    const { count } = this.#basis;
    const start = (3 * probe + channel) * count;
    let total = 0;
    for (let index = 0; index < count; index++) total += coefficients[start + index] * sh[shStart + index];
    return Math.max(total, 0);
  }
}
