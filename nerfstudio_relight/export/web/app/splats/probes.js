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
   * A volume of the sum over the lights of irradiance * max(T_ind, 0). It is good until the next call.
   * As in the stored tensor, z changes fastest, so its coordinates are zyx.
   * @param {ShadingLight[]} lights
   */
  lightFrom(lights) {
    return this.#cache.get(lights, () => {
      const texels = new Float32Array(4 * this.#positions.length);
      for (const light of lights) this.#addLight(texels, light);
      const storable = texels.map((value) => Math.min(value, LARGEST_HALF_FLOAT));
      return this.#gpu.texture("RGBA16F", this.#counts.toReversed(), { smooth: true }).write(storable);
    });
  }

  /** @type {(texels: Float32Array, light: ShadingLight) => void} */
  #addLight(texels, light) {
    const coefficients = this.#coefficients;
    const { count } = this.#basis;
    let functions = this.#basis.at(light.vector);
    for (let probe = 0; probe < this.#positions.length; probe++) {
      const { direction, irradiance } = seenFrom(light, this.#positions[probe]);
      if (light.isPoint) functions = this.#basis.at(direction);
      for (let channel = 0; channel < 3; channel++) {
        const start = (3 * probe + channel) * count;
        let transfer = 0;
        for (let index = 0; index < count; index++) transfer += coefficients[start + index] * functions[index];
        texels[4 * probe + channel] += irradiance[channel] * Math.max(transfer, 0);
      }
    }
  }
}
