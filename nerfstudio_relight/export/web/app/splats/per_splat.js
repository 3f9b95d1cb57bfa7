/** BiGS with one colour for each splat, as in scenes/bigs/scene.py. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Coverage } from "../lighting/coverage.js" */
/** @import { MapLight } from "../lighting/file.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
/** @import { Drawing } from "./renderer.js" */
import { SplatRenderer } from "./renderer.js";
import { DEFAULT_SHADOWS } from "./shadows.js";
import { Skies } from "./sky.js";

const FIELDS = ["albedo", "direct", "indirect", "highlight", "scattering", "shadowing", "sky_visibility"];

export class PerSplatRenderer extends SplatRenderer {
  #skies;

  /**
   * @param {Gpu} gpu
   * @param {Contents} contents
   * @param {Coverage} coverage
   */
  constructor(gpu, contents, coverage) {
    super(gpu, contents, FIELDS, DEFAULT_SHADOWS);
    this.#skies = new Skies(gpu, contents, coverage);
  }

  /**
   * @override
   * @param {Drawing} drawing
   * @param {ShadingLight[]} lamps
   * @param {MapLight[]} maps
   */
  shade(drawing, lamps, maps) {
    const sharpLights = [...lamps];
    for (const map of maps) {
      const sky = this.#skies.of(map);
      this.addToColours(drawing, "per_splat/sky", sky.uniforms);
      sharpLights.push(...sky.suns);
    }
    for (const light of sharpLights) {
      this.addToColours(drawing, "per_splat/lamp", { light, splatShadows: this.shadows.cast(light, drawing.isDraft) });
    }
    this.blendColours(drawing);
  }
}
