/** What the renderers of all splat scenes share. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Picture, Request } from "../display.js" */
/** @import { Camera } from "../geometry/camera.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Uniforms } from "../gpu/program.js" */
/** @import { Texture } from "../gpu/texture.js" */
/** @import { MapLight } from "../lighting/file.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
/** @import { ShadowSettings } from "./shadows.js" */
import { COMPONENTS, isLit } from "../components.js";
import { cameraUniform, resized } from "../geometry/camera.js";
import { Rasterizer } from "./raster.js";
import { Shadows } from "./shadows.js";
import { SplatTable } from "./table.js";

/**
 * @typedef {object} Drawing One picture in the making.
 * @property {Camera} camera With a pixel for each sample.
 * @property {boolean} isDraft
 * @property {Uniforms} uniforms Those that every pass may read.
 * @property {Texture} splatColours Starts black.
 * @property {Texture} picture
 */

/** @abstract */
export class SplatRenderer {
  /** Whether a coverage that is nearly full counts as full. */
  fillsCoverage = false;

  /**
   * @param {Gpu} gpu
   * @param {Contents} contents
   * @param {string[]} fieldNames The per-splat tensors that its shaders read.
   * @param {ShadowSettings} shadowSettings
   */
  constructor(gpu, contents, fieldNames, shadowSettings) {
    this.gpu = gpu;
    this.contents = contents;
    this.table = new SplatTable(gpu, contents, fieldNames);
    this.rasterizer = new Rasterizer(gpu, this.table);
    this.shadows = new Shadows(gpu, this.table, contents, shadowSettings);
    /** @type {Uniforms} Those that never change. */
    this.uniforms = { ...this.table.uniforms, capturePixel: 0 };
  }

  /**
   * @param {Request} request
   * @returns {Picture}
   */
  draw({ camera: pixelCamera, lamps, maps, component, isDraft }) {
    const { gpu } = this;
    const samples = isDraft ? 1 : this.samplesPerPixel(pixelCamera);
    const camera = resized(pixelCamera, samples * pixelCamera.width, samples * pixelCamera.height);
    const drawing = {
      camera,
      isDraft,
      uniforms: { ...this.uniforms, camera: cameraUniform(camera), component: COMPONENTS.indexOf(component) },
      splatColours: gpu.target("splatColours", gpu.fineFormat, this.table.size),
      picture: gpu.target("picture", gpu.fineFormat, [camera.width, camera.height]),
    };
    if (isLit(component)) {
      gpu.clear([drawing.splatColours]);
      this.shade(drawing, lamps, maps);
    } else {
      gpu.fill("splats/property", drawing.uniforms, [drawing.splatColours]);
      this.blendColours(drawing);
    }
    return { picture: drawing.picture, samples, fillsCoverage: this.fillsCoverage };
  }

  /**
   * Along each side.
   * @param {Camera} _camera
   */
  samplesPerPixel(_camera) {
    return 1;
  }

  /**
   * Fills the drawing's picture.
   * @abstract
   * @param {Drawing} _drawing
   * @param {ShadingLight[]} _lamps
   * @param {MapLight[]} _maps
   */
  shade(_drawing, _lamps, _maps) {}

  /**
   * Runs a shader at each splat, and adds its result to the splat's colour.
   * @param {Drawing} drawing
   * @param {string} shader
   * @param {Uniforms} uniforms
   */
  addToColours(drawing, shader, uniforms) {
    this.gpu.accumulate(shader, { ...drawing.uniforms, ...uniforms }, [drawing.splatColours]);
  }

  /**
   * Replaces the picture by the blend of the splats' colours.
   * @param {Drawing} drawing
   */
  blendColours({ camera, uniforms, splatColours, picture }) {
    this.rasterizer.blend("splats/colour", camera, { ...uniforms, splatColours }, [picture]);
  }
}
