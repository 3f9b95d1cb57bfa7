/** Shader programs, whose uniforms are set from a plain object. */

import { PageError } from "../errors.js";

/** @typedef {Record<string, any>} Uniforms Numbers, booleans, flat arrays, textures, and objects for structs. */

const PREAMBLE = `#version 300 es
precision highp float;
precision highp int;
precision highp sampler2D;
precision highp usampler2D;
precision highp sampler2DArray;
precision highp usampler2DArray;
precision highp sampler3D;
`;

/**
 * A whole shader, in which each file that is included appears once.
 * @param {string} path
 * @param {Record<string, string>} sources By path.
 * @param {Record<string, number>} constants Integers that become macros.
 */
export function assembleShader(path, sources, constants) {
  const included = new Set();
  /** @type {(path: string) => string} */
  const expand = (path) => {
    if (included.has(path)) return "";
    included.add(path);
    return sources[path].replace(/^#include "(.+)"/gm, (_, other) => expand(other));
  };
  const macros = Object.entries(constants).map(([name, value]) => `#define ${name} ${value}\n`);
  return PREAMBLE + macros.join("") + expand(path);
}

export class Program {
  #gl;
  #handle;
  /** @type {{path: string[], type: number, location: WebGLUniformLocation}[]} */
  #uniforms = [];

  /**
   * @param {WebGL2RenderingContext} gl
   * @param {string} vertexSource
   * @param {string} fragmentSource
   */
  constructor(gl, vertexSource, fragmentSource) {
    this.#gl = gl;
    this.#handle = gl.createProgram();
    const shaders = [compile(gl, gl.VERTEX_SHADER, vertexSource), compile(gl, gl.FRAGMENT_SHADER, fragmentSource)];
    for (const shader of shaders) gl.attachShader(this.#handle, shader);
    gl.linkProgram(this.#handle);
    if (!gl.getProgramParameter(this.#handle, gl.LINK_STATUS)) {
      const logs = [...shaders.map((shader) => gl.getShaderInfoLog(shader)), gl.getProgramInfoLog(this.#handle)];
      throw new PageError(`The graphics driver refused this page's shaders. Try another browser. ${logs.join(" ")}`);
    }
    for (let index = 0; index < gl.getProgramParameter(this.#handle, gl.ACTIVE_UNIFORMS); index++) {
      const { name, type } = /** @type {WebGLActiveInfo} */ (gl.getActiveUniform(this.#handle, index));
      const location = gl.getUniformLocation(this.#handle, name); // a member of a block has none
      if (location) this.#uniforms.push({ path: name.replace("[0]", "").split("."), type, location });
    }
  }

  /** @param {Uniforms} uniforms All that the program reads. Others are passed over. */
  use(uniforms) {
    const gl = this.#gl;
    gl.useProgram(this.#handle);
    let textureUnit = 0;
    for (const { path, type, location } of this.#uniforms) {
      /** @type {any} */
      const value = path.reduce((struct, name) => struct?.[name], uniforms);
      if (value === undefined) throw new Error(`The uniform ${path.join(".")} has no value.`);
      if (value.handle) {
        gl.activeTexture(gl.TEXTURE0 + textureUnit);
        gl.bindTexture(value.kind, value.handle);
        gl.uniform1i(location, textureUnit++);
      } else if (type === gl.FLOAT) gl.uniform1fv(location, value.length ? value : [value]);
      else if (type === gl.FLOAT_VEC2) gl.uniform2fv(location, value);
      else if (type === gl.FLOAT_VEC3) gl.uniform3fv(location, value);
      else if (type === gl.FLOAT_VEC4) gl.uniform4fv(location, value);
      else if (type === gl.FLOAT_MAT3) gl.uniformMatrix3fv(location, false, value);
      else if (type === gl.FLOAT_MAT4) gl.uniformMatrix4fv(location, false, value);
      else gl.uniform1i(location, value);
    }
  }
}

/**
 * @param {WebGL2RenderingContext} gl
 * @param {number} stage
 * @param {string} source
 */
function compile(gl, stage, source) {
  const shader = gl.createShader(stage);
  if (!shader) throw new PageError("The graphics card has stopped drawing. Reload the page.");
  gl.shaderSource(shader, source);
  gl.compileShader(shader);
  return shader;
}
