/** BiGS with each pixel's own shadow and highlight, as in scenes/bigs/deferred.py. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Camera } from "../geometry/camera.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Uniforms } from "../gpu/program.js" */
/** @import { Texture } from "../gpu/texture.js" */
/** @import { Coverage } from "../lighting/coverage.js" */
/** @import { MapLight } from "../lighting/file.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
/** @import { Drawing } from "./renderer.js" */
import { RecentCache } from "../data/cache.js";
import { clamp } from "../geometry/vectors.js";
import { ProbeGrid } from "./probes.js";
import { SplatRenderer } from "./renderer.js";
import { Skies } from "./sky.js";
import { supersampling } from "./supersampling.js";

const FIELDS = ["albedo", "normals", "direct", "highlight", "scattering", "shadowing", "indirect", "sky_visibility"];

export class DeferredRenderer extends SplatRenderer {
  #probes;
  #skies;
  /** @type {RecentCache<Record<string, Texture>>} */
  #surface = new RecentCache(1);

  /**
   * @param {Gpu} gpu
   * @param {Contents} contents
   * @param {Coverage} coverage
   */
  constructor(gpu, contents, coverage) {
    const { settings, radius, upFrames, up } = contents.manifest;
    const pixel = settings.pixel_size / radius;
    const size = clamp(Math.round(2 / pixel), 16, 16384);
    super(gpu, contents, FIELDS, { size, blur: 0.1, bias: pixel, clearance: 1.2, dark: 0.002, lift: 0 });
    this.#probes = new ProbeGrid(gpu, contents.tensors);
    this.#skies = new Skies(gpu, contents, coverage);
    this.fillsCoverage = true;
    Object.assign(this.uniforms, this.#probes.uniforms, {
      capturePixel: settings.pixel_size,
      upToWorld: upFrames[up].flat(),
      probeLight: gpu.texture("RGBA16F", [1, 1, 1]),
    });
  }

  /**
   * @override
   * @param {Camera} camera
   */
  samplesPerPixel(camera) {
    return supersampling(camera, this.contents.manifest);
  }

  /**
   * One pass for the patches of all maps, and one for each lamp and sun.
   * @override
   * @param {Drawing} drawing
   * @param {ShadingLight[]} lamps
   * @param {MapLight[]} maps
   */
  shade(drawing, lamps, maps) {
    const suns = [];
    for (const map of maps) {
      const sky = this.#skies.of(map);
      const probeLight = this.#probes.lightFromSky([...sky.suns, ...sky.patchLights], drawing.isDraft);
      this.addToColours(drawing, "deferred/sky", { ...sky.uniforms, probeLight });
      suns.push(...sky.suns);
    }
    const blendsColours = maps.length > 0 || lamps.length === 0;
    if (blendsColours) this.blendColours(drawing);
    else this.gpu.clear([drawing.picture]);
    for (const sun of suns) this.#addSharpLight(drawing, sun, { hasBounce: false, addsCoverage: false });
    for (const [index, lamp] of lamps.entries()) {
      const addsCoverage = index === 0 && !blendsColours;
      this.#addSharpLight(drawing, lamp, {
        hasBounce: true,
        probeLight: this.#probes.lightFromLamp(lamp),
        addsCoverage,
      });
    }
  }

  /** @type {(drawing: Drawing, light: ShadingLight, options: Uniforms) => void} */
  #addSharpLight(drawing, light, options) {
    const { gpu } = this;
    const { camera, picture } = drawing;
    const uniforms = { ...drawing.uniforms, ...this.#surfaceOf(drawing), ...options, light };

    const pixelShadows = gpu.target("pixelShadows", "R16F", picture.size);
    gpu.clear([pixelShadows]);
    const splatShadows = this.shadows.cast(light, drawing.isDraft, (view) => {
      gpu.accumulate("deferred/shadow_at_pixels", { ...uniforms, ...view }, [pixelShadows]);
    });

    const atSplats = this.#targets(["splatFinished", "splatUnshadowed", "splatSurface"], this.table.size);
    gpu.fill("deferred/lamp_at_splats", { ...uniforms, splatShadows }, Object.values(atSplats));
    const atPixels = this.#targets(["finished", "unshadowed", "surfaces"], picture.size);
    this.rasterizer.blend("deferred/lamp", camera, { ...uniforms, ...atSplats }, Object.values(atPixels));
    gpu.accumulate("deferred/lamp_at_pixels", { ...uniforms, ...atPixels, pixelShadows }, [picture]);
  }

  /**
   * The half of the G-buffer that no light changes. It is kept while the camera stays.
   * @param {Drawing} drawing
   */
  #surfaceOf({ camera, uniforms, picture }) {
    return this.#surface.get(camera, () => {
      const planes = this.gpu.target("planes", this.gpu.fineFormat, picture.size);
      const surface = { planes, ...this.#targets(["slopes", "normals", "speculars"], picture.size) };
      this.rasterizer.blend("deferred/surface", camera, uniforms, Object.values(surface));
      return surface;
    });
  }

  /** @type {(names: string[], size: number[]) => Record<string, Texture>} */
  #targets(names, size) {
    return Object.fromEntries(names.map((name) => [name, this.gpu.target(name, "RGBA16F", size)]));
  }
}
