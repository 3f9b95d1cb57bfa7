/** Textures, to read from and to draw into. */

import { PageError } from "../errors.js";

/** @typedef {keyof typeof FORMATS} Format */
/** @typedef {Float32Array | Uint32Array | Uint8Array} Texels */

/**
 * @typedef {object} TextureOptions
 * @property {boolean} [smooth] Whether it is interpolated.
 * @property {boolean} [layered] Whether a third side counts the layers of an array, and not the depth of a volume.
 */

// The format and the type in which each internal format is uploaded.
const FORMATS = /** @type {const} */ ({
  RGBA8: ["RGBA", "UNSIGNED_BYTE"],
  RGBA8UI: ["RGBA_INTEGER", "UNSIGNED_BYTE"],
  R16F: ["RED", "FLOAT"],
  RGBA16F: ["RGBA", "FLOAT"],
  RGBA32F: ["RGBA", "FLOAT"],
  R32UI: ["RED_INTEGER", "UNSIGNED_INT"],
});

export class Texture {
  #gl;

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {Format} format
   * @param {number[]} size The width, the height, and perhaps a third side.
   * @param {TextureOptions} options
   */
  constructor(gl, format, size, { smooth = false, layered = false }) {
    const [width, height, depth] = size;
    const largest = gl.getParameter(gl.MAX_TEXTURE_SIZE);
    if (Math.max(width, height) > largest) {
      throw new PageError(`This needs ${width} × ${height} pixels, and the graphics card takes ${largest} a side.`);
    }
    this.#gl = gl;
    this.format = format;
    this.size = size;
    /** @type {number} */
    this.kind = gl.TEXTURE_2D;
    if (depth) this.kind = layered ? gl.TEXTURE_2D_ARRAY : gl.TEXTURE_3D;
    this.handle = gl.createTexture();
    gl.bindTexture(this.kind, this.handle);
    if (depth) gl.texStorage3D(this.kind, 1, gl[format], width, height, depth);
    else gl.texStorage2D(this.kind, 1, gl[format], width, height);
    for (const filter of [gl.TEXTURE_MIN_FILTER, gl.TEXTURE_MAG_FILTER]) {
      gl.texParameteri(this.kind, filter, smooth ? gl.LINEAR : gl.NEAREST);
    }
    for (const wrap of [gl.TEXTURE_WRAP_S, gl.TEXTURE_WRAP_T, gl.TEXTURE_WRAP_R]) {
      gl.texParameteri(this.kind, wrap, gl.CLAMP_TO_EDGE);
    }
  }

  /** @param {Texels} texels All of them, row by row. */
  write(texels) {
    const gl = this.#gl;
    const [width, height, depth] = this.size;
    const [format, type] = FORMATS[this.format];
    gl.bindTexture(this.kind, this.handle);
    if (depth) gl.texSubImage3D(this.kind, 0, 0, 0, 0, width, height, depth, gl[format], gl[type], texels);
    else gl.texSubImage2D(this.kind, 0, 0, 0, width, height, gl[format], gl[type], texels);
    return this;
  }

  release() {
    this.#gl.deleteTexture(this.handle);
  }
}
