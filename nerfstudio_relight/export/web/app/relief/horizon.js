/** Cast shadows on a relief's height field, as in ops/horizon.py. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
import { clamp, scale, subtract } from "../geometry/vectors.js";

const NO_HORIZON = -1e4;
const STEEPEST_LIGHT = 20; // as a slope

export class HeightField {
  #gpu;
  #start;

  /**
   * @param {Gpu} gpu
   * @param {Contents} contents
   */
  constructor(gpu, { manifest, tensors }) {
    const { width, height, cell, pixel_size: pixelSize } = manifest.settings;
    const heights = tensors.cell_heights.values;
    const cellSize = cell * pixelSize;
    const gridSize = tensors.cell_heights.shape.slice(0, 2).reverse();
    const texels = new Float32Array(4 * heights.length);
    for (const [index, value] of heights.entries()) texels.set([value, 0, NO_HORIZON, value], 4 * index);
    const lowest = heights.reduce((least, value) => Math.min(least, value));
    const highest = heights.reduce((most, value) => Math.max(most, value));
    this.#gpu = gpu;
    this.#start = gpu.texture("RGBA32F", gridSize).write(texels);
    this.uniforms = {
      gridOrigin: [((cell - width) / 2) * pixelSize, ((height - cell) / 2) * pixelSize, 0],
      gridSize,
      cellSize,
      meanHeight: heights.reduce((total, value) => total + value) / heights.length,
      heightRange: [lowest * cellSize, highest * cellSize],
    };
  }

  /**
   * The slope of each cell's horizon towards a light. The texture is good until the next call.
   * @param {ShadingLight} light
   */
  horizonTowards(light) {
    const { gridSize } = this.uniforms;
    const shared = { gridLight: this.#inGrid(light), isPoint: light.isPoint };
    const passes = Math.ceil(Math.log2(Math.max(...gridSize)));
    let previous = this.#start;
    for (let pass = 0; pass < passes; pass++) {
      const next = this.#gpu.target(`horizon${pass % 2}`, "RGBA32F", gridSize);
      this.#gpu.fill("relief/horizon", { ...shared, previous, reach: 2 ** pass, isLastPass: pass === passes - 1 }, [
        next,
      ]);
      previous = next;
    }
    return previous;
  }

  /**
   * A point light's position in cells, or a distant one's level unit vector and slope. Rows run against the world's y.
   * @param {ShadingLight} light
   */
  #inGrid({ vector, isPoint }) {
    const { gridOrigin, cellSize } = this.uniforms;
    const [x, y, z] = isPoint ? scale(subtract(vector, gridOrigin), 1 / cellSize) : vector;
    if (isPoint) return [x, -y, z];
    const run = Math.hypot(x, y);
    const slope = clamp(z / Math.max(run, 1e-9), -STEEPEST_LIGHT, STEEPEST_LIGHT);
    return run ? [x / run, -y / run, slope] : [1, 0, slope];
  }
}
