/** From a camera and lights to pixels, on the canvas or in an image. */

/** @import { Contents } from "./data/contents.js" */
/** @import { Camera } from "./geometry/camera.js" */
/** @import { Texture } from "./gpu/texture.js" */
/** @import { Light, MapLight } from "./lighting/file.js" */
/** @import { ShadingLight } from "./lighting/lamps.js" */
import { COMPONENTS } from "./components.js";
import { RecentCache } from "./data/cache.js";
import { asRgba } from "./data/unpack.js";
import { cameraUniform } from "./geometry/camera.js";
import { sum } from "./geometry/vectors.js";
import { Gpu } from "./gpu/gpu.js";
import { Coverage } from "./lighting/coverage.js";
import { shadingLight } from "./lighting/lamps.js";
import { mapToWorld, storedMap } from "./lighting/maps.js";
import { ReliefRenderer } from "./relief/renderer.js";
import { DeferredRenderer } from "./splats/deferred.js";
import { PerSplatRenderer } from "./splats/per_splat.js";
import { PrtRenderer } from "./splats/prtgs.js";
import { DeferredPrtRenderer } from "./splats/prtgs_deferred.js";

/**
 * @typedef {object} Look All that decides a picture, besides the camera.
 * @property {Light[]} lights
 * @property {string} component
 * @property {number} exposure In stops.
 * @property {boolean} showsMap Whether the first map is drawn behind the object.
 */

/**
 * @typedef {object} Request What a renderer is asked for.
 * @property {Camera} camera
 * @property {ShadingLight[]} lamps With the capture's gain and coverage applied.
 * @property {MapLight[]} maps
 * @property {string} component
 * @property {boolean} isDraft Whether speed matters more than soft shadows and smooth edges.
 */

/**
 * @typedef {object} Picture What a renderer gives, as shaders/common/develop.frag takes it.
 * @property {Texture} picture
 * @property {number} samples
 * @property {boolean} fillsCoverage
 */

const RENDERERS = {
  deferred: DeferredRenderer,
  per_splat: PerSplatRenderer,
  prtgs: PrtRenderer,
  prtgs_deferred: DeferredPrtRenderer,
  relief: ReliefRenderer,
};
const LARGEST_HALF_FLOAT = 65504;

export class Display {
  #canvas;
  #contents;
  #gpu;
  #renderer;
  #noBackdrop;
  /** @type {Promise<unknown>} */
  #lastWork = Promise.resolve();
  /** @type {RecentCache<Texture>} */
  #backdrops = new RecentCache(1, (texture) => texture.release());

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Contents} contents
   */
  constructor(canvas, contents) {
    const gpu = new Gpu(canvas, contents.shaders);
    for (const [index, component] of COMPONENTS.entries()) gpu.constants[component.toUpperCase()] = index;
    this.coverage = new Coverage(contents);
    this.#canvas = canvas;
    this.#contents = contents;
    this.#gpu = gpu;
    this.#renderer = new RENDERERS[contents.manifest.renderer](gpu, contents, this.coverage);
    this.#noBackdrop = {
      backdrop: gpu.texture("RGBA16F", [1, 1]),
      backdropToWorld: [1, 0, 0, 0, 1, 0, 0, 0, 1],
      backdropScale: 0,
    };
  }

  /**
   * Draws on the canvas, at the camera's size, and waits for the graphics card.
   * @param {Camera} camera
   * @param {Look} look
   * @param {boolean} isDraft
   */
  show(camera, look, isDraft) {
    return this.#inTurn(async () => {
      const uniforms = await this.#shade(camera, look, isDraft);
      if (this.#canvas.width !== camera.width) this.#canvas.width = camera.width;
      if (this.#canvas.height !== camera.height) this.#canvas.height = camera.height;
      this.#gpu.fill("common/develop", { ...uniforms, bottomUp: true }, []);
      await this.#gpu.finished();
    });
  }

  /**
   * The picture as a PNG in a data URL.
   * @param {Camera} camera
   * @param {Look} look
   */
  toPng(camera, look) {
    return this.#inTurn(async () => {
      const { width, height } = camera;
      const pixels = this.#gpu.target("pixels", "RGBA8", [width, height]);
      const uniforms = await this.#shade(camera, look, false);
      this.#gpu.fill("common/develop", { ...uniforms, bottomUp: false }, [pixels]);
      await this.#gpu.finished();
      const canvas = Object.assign(document.createElement("canvas"), { width, height });
      canvas.getContext("2d")?.putImageData(this.#gpu.read(pixels), 0, 0);
      return canvas.toDataURL("image/png");
    });
  }

  /**
   * Pictures share their textures, so each waits until the one before it is finished or has failed.
   * @template Result
   * @param {() => Promise<Result>} work
   */
  #inTurn(work) {
    const result = this.#lastWork.then(work, work);
    this.#lastWork = result;
    return result;
  }

  /**
   * Draws the linear picture, and gives the uniforms with which shaders/common/develop.frag shows it.
   * @param {Camera} camera
   * @param {Look} look
   * @param {boolean} isDraft
   */
  async #shade(camera, { lights, component, exposure, showsMap }, isDraft) {
    const maps = lights.filter((light) => light.type === "environment");
    const lamps = lights
      .filter((light) => light.type !== "environment")
      .map((lamp) => this.coverage.admitted(shadingLight(lamp, this.#contents.manifest.centre)))
      .filter((lamp) => sum(lamp.colour) > 0);
    return {
      ...(await this.#renderer.draw({ camera, lamps, maps, component, isDraft })),
      ...(showsMap && maps.length ? this.#backdropOf(maps[0]) : this.#noBackdrop),
      camera: cameraUniform(camera),
      component: COMPONENTS.indexOf(component),
      gain: 2 ** exposure,
    };
  }

  /** @param {MapLight} light */
  #backdropOf(light) {
    const map = storedMap(light.map, this.#contents);
    const backdrop = this.#backdrops.get(light.map, () => {
      const stops = map.tensor("backdrop");
      const [height, width] = stops.shape;
      const radiance = asRgba(stops).map((value) => Math.min(2 ** value, LARGEST_HALF_FLOAT));
      return this.#gpu.texture("RGBA16F", [width, height], { smooth: true }).write(radiance);
    });
    const backdropToWorld = mapToWorld(light, this.#contents.manifest).flat();
    return { backdrop, backdropToWorld, backdropScale: light.scale * map.unit };
  }
}
