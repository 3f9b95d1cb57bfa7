/** Reads the blocks that files/packing.py writes. docs/formats.md describes them. */

/** @import { Vec3 } from "../geometry/vectors.js" */

/** @typedef {{shape: number[], values: Float32Array}} Tensor In C order. */
/** @typedef {Record<string, Tensor>} Tensors */
/** @typedef {{step: number, base: number, delta: boolean, planes: number}} Column */
/** @typedef {{name: string, shape: number[], columns: Column[]}} TensorLayout */

const LENGTH_BYTES = 4;

/**
 * The tensors in a block, by name.
 * @param {string} base64
 * @returns {Promise<Tensors>}
 */
export async function unpackTensors(base64) {
  const bytes = await inflate(decodeBase64(base64));
  let offset = LENGTH_BYTES + new DataView(bytes.buffer).getUint32(0, true);
  /** @type {{tensors: TensorLayout[]}} */
  const layout = JSON.parse(new TextDecoder().decode(bytes.subarray(LENGTH_BYTES, offset)));
  /** @type {Tensors} */
  const tensors = {};
  for (const { name, shape, columns } of layout.tensors) {
    const values = new Float32Array(shape.reduce((product, side) => product * side, 1));
    const rows = values.length / columns.length;
    for (const [index, column] of columns.entries()) {
      const decoded = decodeColumn(bytes.subarray(offset), rows, column);
      for (let row = 0; row < rows; row++) values[row * columns.length + index] = decoded[row];
      offset += rows * column.planes;
    }
    tensors[name] = { shape, values };
  }
  return tensors;
}

/**
 * A tensor [N, 3] as a list.
 * @param {Tensor} tensor
 * @returns {Vec3[]}
 */
export function vectorsOf({ values }) {
  return Array.from({ length: values.length / 3 }, (_, row) => [...values.subarray(3 * row, 3 * row + 3)]);
}

/**
 * A tensor [..., C] with zeros added to make four channels, as a texture takes them.
 * @param {Tensor} tensor
 */
export function asRgba({ shape, values }) {
  const channels = shape[shape.length - 1];
  const texels = values.length / channels;
  const rgba = new Float32Array(4 * texels);
  for (let texel = 0; texel < texels; texel++) {
    for (let channel = 0; channel < channels; channel++) rgba[4 * texel + channel] = values[channels * texel + channel];
  }
  return rgba;
}

/** @param {string} base64 */
function decodeBase64(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

/** @param {Uint8Array<ArrayBuffer>} deflated */
async function inflate(deflated) {
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/**
 * @param {Uint8Array} planes
 * @param {number} rows
 * @param {Column} column
 */
function decodeColumn(planes, rows, column) {
  const codes = new Uint32Array(rows);
  for (let plane = 0; plane < column.planes; plane++) {
    for (let row = 0; row < rows; row++) codes[row] |= planes[plane * rows + row] << (8 * plane);
  }
  // The values take the place of their codes, which for a lossless column are their bits already.
  const values = new Float32Array(codes.buffer);
  if (column.step === 0) return values;
  let prediction = column.base;
  for (let row = 0; row < rows; row++) {
    const level = prediction + ((codes[row] >>> 1) ^ -(codes[row] & 1));
    values[row] = level * column.step;
    if (column.delta) prediction = level;
  }
  return values;
}
