/** Draws the splats for a camera. */

/** @import { Camera } from "../geometry/camera.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Uniforms } from "../gpu/program.js" */
/** @import { Texture } from "../gpu/texture.js" */
/** @import { SplatTable } from "./table.js" */
import { RecentCache } from "../data/cache.js";
import { sortedOrder } from "./sort.js";
import { tableCapacity } from "./table.js";

export class Rasterizer {
  #gpu;
  #table;
  #order;
  /** @type {RecentCache<Texture>} */
  #sorted = new RecentCache(1);

  /**
   * @param {Gpu} gpu
   * @param {SplatTable} table
   */
  constructor(gpu, table) {
    this.#gpu = gpu;
    this.#table = table;
    this.#order = gpu.texture("R32UI", table.size);
  }

  /**
   * Blends all the splats into the outputs, from back to front.
   * @param {string} shaders The path of a pair that is built on shaders/splats/projection.glsl.
   * @param {Camera} camera
   * @param {Uniforms} uniforms
   * @param {Texture[]} outputs
   */
  blend(shaders, camera, uniforms, outputs) {
    // The order of depths depends only on which way the camera looks.
    const back = camera.axes[2];
    const order = this.#sorted.get(back, () => this.#order.write(this.#backToFront(back)));
    this.#gpu.blendQuads(shaders, { ...uniforms, order }, outputs, this.#table.count);
  }

  /** @param {number[]} back */
  #backToFront([x, y, z]) {
    const { count, means } = this.#table;
    const depths = new Float32Array(count);
    for (let splat = 0; splat < count; splat++) {
      depths[splat] = -(means[3 * splat] * x + means[3 * splat + 1] * y + means[3 * splat + 2] * z);
    }
    const order = new Uint32Array(tableCapacity(count));
    order.set(sortedOrder(depths).reverse());
    return order;
  }
}
