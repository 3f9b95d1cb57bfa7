/** PRTGS with each pixel's own reflection, highlight and shadow, as in scenes/prtgs/deferred.py. */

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
import { PrtRenderer } from "./prtgs.js";
import { supersampling } from "./supersampling.js";

export class DeferredPrtRenderer extends PrtRenderer {
  /** @type {RecentCache<Record<string, Texture>>} */
  #gbuffer = new RecentCache(1);

  /**
   * @param {Gpu} gpu
   * @param {Contents} contents
   * @param {Coverage} coverage
   */
  constructor(gpu, contents, coverage) {
    super(gpu, contents, coverage);
    this.fillsCoverage = true;
    this.uniforms.capturePixel = contents.manifest.settings.pixel_size;
  }

  /**
   * @override
   * @param {Camera} camera
   */
  samplesPerPixel(camera) {
    return supersampling(camera, this.contents.manifest);
  }

  /**
   * One blend for all that is shaded at the splats, and then one pass over the pixels for each sky, lamp and sun.
   * @override
   * @param {Drawing} drawing
   * @param {ShadingLight[]} lamps
   * @param {MapLight[]} maps
   */
  shade(drawing, lamps, maps) {
    const sharpLights = [...lamps];
    for (const map of maps) {
      const sky = this.skyOf(map);
      this.addToColours(drawing, "prtgs/sky_at_splats", sky.uniforms);
      sharpLights.push(...sky.suns);
    }
    for (const light of sharpLights) {
      this.addToColours(drawing, "prtgs/lamp_at_splats", { light, bounceSh: this.bounceShOf(light) });
    }
    this.blendColours(drawing);

    const uniforms = { ...drawing.uniforms, ...this.#gbufferOf(drawing) };
    if (maps.length) {
      const blendedShares = this.#blendShares(drawing, "prtgs/openness", uniforms);
      for (const map of maps) {
        const sky = this.skyOf(map).uniforms;
        this.gpu.accumulate("prtgs/sky_at_pixels", { ...uniforms, ...sky, blendedShares }, [drawing.picture]);
      }
    }
    for (const light of sharpLights) this.#addSharpLight(drawing, light, { ...uniforms, light });
  }

  /** @type {(drawing: Drawing, light: ShadingLight, uniforms: Uniforms) => void} */
  #addSharpLight(drawing, light, uniforms) {
    const { gpu } = this;
    const { picture, isDraft } = drawing;
    const pixelShadows = gpu.target("pixelShadows", "R16F", picture.size);
    gpu.clear([pixelShadows]);
    const splatShadows = this.shadows.cast(light, isDraft, (view) => {
      gpu.accumulate("prtgs/shadow_at_pixels", { ...uniforms, ...view }, [pixelShadows]);
    });
    const blendedShares = this.#blendShares(drawing, "prtgs/visibility", { ...uniforms, splatShadows });
    gpu.accumulate("prtgs/lamp_at_pixels", { ...uniforms, pixelShadows, blendedShares }, [picture]);
  }

  /**
   * Runs a shader at each splat, and blends its results. The texture is good until the next call.
   * @type {(drawing: Drawing, shader: string, uniforms: Uniforms) => Texture}
   */
  #blendShares({ camera, picture, splatColours }, shader, uniforms) {
    const blended = this.gpu.target("blendedShares", "RGBA16F", picture.size);
    this.gpu.fill(shader, uniforms, [splatColours]);
    this.rasterizer.blend("splats/colour", camera, { ...uniforms, splatColours }, [blended]);
    return blended;
  }

  /**
   * No light changes it, so it is kept while the camera stays.
   * @param {Drawing} drawing
   */
  #gbufferOf({ camera, uniforms, picture }) {
    return this.#gbuffer.get(camera, () => {
      const { gpu } = this;
      const gbuffer = {
        planes: gpu.target("planes", gpu.fineFormat, picture.size),
        slopes: gpu.target("slopes", gpu.fineFormat, picture.size),
        normals: gpu.target("normals", gpu.fineFormat, picture.size),
        albedos: gpu.target("albedos", gpu.fineFormat, picture.size),
      };
      this.rasterizer.blend("prtgs/gbuffer", camera, uniforms, Object.values(gbuffer));
      return gbuffer;
    });
  }
}
