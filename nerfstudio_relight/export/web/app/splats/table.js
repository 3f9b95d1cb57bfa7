/** The splats on the graphics card, one to a texel: shaders/splats/table.glsl reads them. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Tensor, Tensors } from "../data/unpack.js" */
/** @import { Gpu } from "../gpu/gpu.js" */

const TABLE_WIDTH = 2048;
const GEOMETRY_LAYERS = 4;

/**
 * The size of a texture that holds a list of this many texels.
 * @param {number} count
 */
export function tableSize(count) {
  return [TABLE_WIDTH, Math.max(Math.ceil(count / TABLE_WIDTH), 1)];
}

/**
 * How many texels that texture has.
 * @param {number} count
 */
export function tableCapacity(count) {
  return TABLE_WIDTH * tableSize(count)[1];
}

export class SplatTable {
  /**
   * Uploads the splats, and gives the shaders the constants that find their fields.
   * @param {Gpu} gpu
   * @param {Contents} contents
   * @param {string[]} fieldNames The tensors that the shaders read, besides the geometry.
   */
  constructor(gpu, { manifest, tensors }, fieldNames) {
    this.count = tensors.means.shape[0];
    this.size = tableSize(this.count);
    /** [N, 3] */
    this.means = tensors.means.values;
    /** [N, 3, 3]: each splat's axes in the world, one standard deviation long. */
    this.axes = scaledAxes(tensors);
    this.opacities = tensors.opacities.values.map((logit) => 1 / (1 + Math.exp(-logit)));

    gpu.constants.TABLE_WIDTH = TABLE_WIDTH;
    this.uniforms = {
      geometry: this.#uploadGeometry(gpu),
      fields: this.#uploadFields(gpu, tensors, fieldNames),
      sceneCentre: manifest.centre,
      sceneRadius: manifest.radius,
    };
  }

  /** @param {Gpu} gpu */
  #uploadGeometry(gpu) {
    const layerLength = 4 * tableCapacity(this.count);
    const texels = new Float32Array(GEOMETRY_LAYERS * layerLength);
    for (let splat = 0; splat < this.count; splat++) {
      texels[4 * splat + 3] = this.opacities[splat];
      for (let coordinate = 0; coordinate < 3; coordinate++) {
        texels[4 * splat + coordinate] = this.means[3 * splat + coordinate];
        for (let axis = 0; axis < 3; axis++) {
          texels[(1 + axis) * layerLength + 4 * splat + coordinate] = this.axes[9 * splat + 3 * axis + coordinate];
        }
      }
    }
    return gpu.texture("RGBA32F", [...this.size, GEOMETRY_LAYERS], { layered: true }).write(texels);
  }

  /**
   * @param {Gpu} gpu
   * @param {Tensors} tensors
   * @param {string[]} names
   */
  #uploadFields(gpu, tensors, names) {
    const layerLength = 4 * tableCapacity(this.count);
    const layouts = names.map((name) => fieldLayout(tensors[name]));
    const layerCount = layouts.reduce((total, layout) => total + layout.layers, 0);
    const texels = new Float32Array(layerCount * layerLength);
    let firstLayer = 0;
    for (const [index, name] of names.entries()) {
      const { slots, layers } = layouts[index];
      const { values } = tensors[name];
      for (const [column, slot] of slots.entries()) {
        const start = (firstLayer + Math.floor(slot / 4)) * layerLength + (slot % 4);
        for (let splat = 0; splat < this.count; splat++)
          texels[start + 4 * splat] = values[splat * slots.length + column];
      }
      gpu.constants[`FIELD_${name.toUpperCase()}`] = firstLayer;
      gpu.constants[`FIELD_${name.toUpperCase()}_LAYERS`] = layers;
      firstLayer += layers;
    }
    return gpu.texture("RGBA16F", [...this.size, layerCount], { layered: true }).write(texels);
  }
}

/**
 * Where each of a splat's numbers goes among a field's layers of four. Each run of the last axis starts a layer.
 * @param {Tensor} tensor [N, C] or [N, R, C]
 */
function fieldLayout({ shape }) {
  const runLength = shape[shape.length - 1];
  const runs = shape.length > 2 ? shape[1] : 1;
  const layersPerRun = Math.ceil(runLength / 4);
  /** @type {(column: number) => number} */
  const slotOf = (column) => 4 * layersPerRun * Math.floor(column / runLength) + (column % runLength);
  return {
    slots: Array.from({ length: runs * runLength }, (_, column) => slotOf(column)),
    layers: runs * layersPerRun,
  };
}

/** @param {Tensors} tensors */
function scaledAxes({ quats, scales }) {
  const count = quats.shape[0];
  const axes = new Float32Array(9 * count);
  for (let splat = 0; splat < count; splat++) {
    const [w, x, y, z] = quats.values.subarray(4 * splat, 4 * splat + 4);
    const s = 2 / (w * w + x * x + y * y + z * z || 1);
    const rotation = [
      [1 - s * (y * y + z * z), s * (x * y + w * z), s * (x * z - w * y)],
      [s * (x * y - w * z), 1 - s * (x * x + z * z), s * (y * z + w * x)],
      [s * (x * z + w * y), s * (y * z - w * x), 1 - s * (x * x + y * y)],
    ];
    for (let axis = 0; axis < 3; axis++) {
      const deviation = Math.exp(scales.values[3 * splat + axis]);
      for (let coordinate = 0; coordinate < 3; coordinate++) {
        axes[9 * splat + 3 * axis + coordinate] = deviation * rotation[axis][coordinate];
      }
    }
  }
  return axes;
}
