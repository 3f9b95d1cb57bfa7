/** The graphics card: passes that read textures and draw into others. */

/** @import { Uniforms } from "./program.js" */
/** @import { Format, TextureOptions } from "./texture.js" */
import { PageError } from "../errors.js";
import { assembleShader, Program } from "./program.js";
import { Texture } from "./texture.js";

const MAX_OUTPUTS = 4; // what every WebGL 2 has
const QUAD_CORNERS = [0, 1, 2, 2, 1, 3];
const POLL_MS = 2;

export class Gpu {
  #gl;
  #sources;
  #framebuffer;
  #quadCapacity = 0;
  /** @type {Map<string, Program>} */
  #programs = new Map();
  /** @type {Map<string, Texture>} */
  #targets = new Map();
  /** @type {Record<string, number>} Macros for every shader, to be set before the first pass. */
  constants = {};

  /**
   * Throws a PageError if the browser lacks what the page needs.
   * @param {HTMLCanvasElement} canvas
   * @param {Record<string, string>} sources The shaders, by path.
   */
  constructor(canvas, sources) {
    const gl = canvas.getContext("webgl2", { alpha: false, antialias: false, depth: false });
    if (!gl) {
      throw new PageError("This page needs WebGL 2. Turn on hardware acceleration, or try another browser.");
    }
    if (!gl.getExtension("EXT_color_buffer_float")) {
      throw new PageError("This page needs a graphics card that can draw in floating point. Try another device.");
    }
    // A quad's flat outputs are the same at all its corners, and Metal and Direct3D are slow to take the last one's.
    const provoking = gl.getExtension("WEBGL_provoking_vertex");
    provoking?.provokingVertexWEBGL(provoking.FIRST_VERTEX_CONVENTION_WEBGL);
    this.#gl = gl;
    this.#sources = sources;
    this.#framebuffer = gl.createFramebuffer();
    /** @type {Format} The finest format that can be blended into. Many phones blend only half floats. */
    this.fineFormat = gl.getExtension("EXT_float_blend") ? "RGBA32F" : "RGBA16F";
  }

  /**
   * @param {Format} format
   * @param {number[]} size
   * @param {TextureOptions} options
   */
  texture(format, size, options = {}) {
    return new Texture(this.#gl, format, size, options);
  }

  /**
   * A texture to draw into. It is the one last given under this name, if that has the right size.
   * @param {string} name
   * @param {Format} format
   * @param {number[]} size
   * @param {TextureOptions} options
   */
  target(name, format, size, options = {}) {
    const previous = this.#targets.get(name);
    if (previous && String(previous.size) === String(size)) return previous;
    const target = this.texture(format, size, options);
    previous?.release();
    this.#targets.set(name, target);
    return target;
  }

  /** @param {Float32Array} values Those of the one uniform block that shaders may have, in the std140 layout. */
  setUniformBlock(values) {
    const gl = this.#gl;
    gl.bindBufferBase(gl.UNIFORM_BUFFER, 0, gl.createBuffer());
    gl.bufferData(gl.UNIFORM_BUFFER, values, gl.STATIC_DRAW);
  }

  /** @param {Texture[]} outputs */
  clear(outputs) {
    this.#attach(outputs);
    this.#gl.clear(this.#gl.COLOR_BUFFER_BIT);
  }

  /**
   * Runs a fragment shader at each texel of the outputs, or of the canvas if there are none.
   * @param {string} shader Its path, without .frag.
   * @param {Uniforms} uniforms
   * @param {Texture[]} outputs
   */
  fill(shader, uniforms, outputs) {
    this.#gl.disable(this.#gl.BLEND);
    this.#cover(shader, uniforms, outputs);
  }

  /**
   * Like `fill`, but adds to what the outputs hold.
   * @param {string} shader
   * @param {Uniforms} uniforms
   * @param {Texture[]} outputs
   * @param {number[]} [region] The left, top, width and height to which it is limited.
   */
  accumulate(shader, uniforms, outputs, region) {
    this.#gl.enable(this.#gl.BLEND);
    this.#gl.blendFunc(this.#gl.ONE, this.#gl.ONE);
    this.#cover(shader, uniforms, outputs, region);
  }

  /**
   * Clears the outputs, and lays premultiplied quads over one another in them.
   * @param {string} shaders The path of a vertex and a fragment shader, without .vert and .frag.
   * @param {Uniforms} uniforms
   * @param {Texture[]} outputs
   * @param {number} count
   */
  blendQuads(shaders, uniforms, outputs, count) {
    const gl = this.#gl;
    this.#reserveQuads(count);
    this.clear(outputs);
    this.#program(shaders, shaders).use(uniforms);
    gl.enable(gl.BLEND);
    gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
    gl.drawElements(gl.TRIANGLES, QUAD_CORNERS.length * count, gl.UNSIGNED_INT, 0);
  }

  /**
   * The content of an RGBA8 texture.
   * @param {Texture} texture
   */
  read(texture) {
    const gl = this.#gl;
    const [width, height] = texture.size;
    const image = new ImageData(width, height);
    this.#attach([texture]);
    gl.readPixels(0, 0, width, height, gl.RGBA, gl.UNSIGNED_BYTE, image.data);
    this.#checkErrors();
    return image;
  }

  /** Waits, without blocking the page, until all passes so far are drawn. */
  async finished() {
    const gl = this.#gl;
    const fence = gl.fenceSync(gl.SYNC_GPU_COMMANDS_COMPLETE, 0);
    gl.flush();
    while (fence && gl.getSyncParameter(fence, gl.SYNC_STATUS) === gl.UNSIGNALED) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
    gl.deleteSync(fence);
    this.#checkErrors();
  }

  #checkErrors() {
    const error = this.#gl.getError();
    if (!error && !this.#gl.isContextLost()) return;
    throw new PageError(`The graphics card has stopped drawing (WebGL error ${error}). Close other tabs, and reload.`);
  }

  /** @type {(shader: string, uniforms: Uniforms, outputs: Texture[], region?: number[]) => void} */
  #cover(shader, uniforms, outputs, region) {
    this.#attach(outputs);
    if (region) this.#gl.viewport(region[0], region[1], region[2], region[3]);
    this.#program("common/fullscreen", shader).use(uniforms);
    this.#gl.drawArrays(this.#gl.TRIANGLES, 0, 3);
  }

  /** @type {(vertex: string, fragment: string) => Program} */
  #program(vertex, fragment) {
    /** @type {(path: string) => string} */
    const source = (path) => assembleShader(path, this.#sources, this.constants);
    const program =
      this.#programs.get(fragment) ?? new Program(this.#gl, source(`${vertex}.vert`), source(`${fragment}.frag`));
    this.#programs.set(fragment, program);
    return program;
  }

  /** @param {Texture[]} outputs */
  #attach(outputs) {
    const gl = this.#gl;
    if (!outputs.length) {
      gl.bindFramebuffer(gl.FRAMEBUFFER, null);
      gl.viewport(0, 0, gl.drawingBufferWidth, gl.drawingBufferHeight);
      return;
    }
    gl.bindFramebuffer(gl.FRAMEBUFFER, this.#framebuffer);
    for (let index = 0; index < MAX_OUTPUTS; index++) {
      const handle = outputs[index]?.handle ?? null;
      gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0 + index, gl.TEXTURE_2D, handle, 0);
    }
    gl.drawBuffers(outputs.map((_, index) => gl.COLOR_ATTACHMENT0 + index));
    gl.viewport(0, 0, outputs[0].size[0], outputs[0].size[1]);
  }

  /** @param {number} count */
  #reserveQuads(count) {
    if (count <= this.#quadCapacity) return;
    const gl = this.#gl;
    const corners = QUAD_CORNERS.length;
    const indices = new Uint32Array(corners * count);
    for (let index = 0; index < indices.length; index++) {
      indices[index] = 4 * Math.floor(index / corners) + QUAD_CORNERS[index % corners];
    }
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, gl.createBuffer());
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, indices, gl.STATIC_DRAW);
    this.#quadCapacity = count;
  }
}
