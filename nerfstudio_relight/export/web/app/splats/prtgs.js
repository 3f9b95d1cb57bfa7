/** PRTGS, as in scenes/prtgs/scene.py. Its transfer was traced at export. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Uniforms } from "../gpu/program.js" */
/** @import { Texture } from "../gpu/texture.js" */
/** @import { Coverage } from "../lighting/coverage.js" */
/** @import { MapLight } from "../lighting/file.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
/** @import { Drawing } from "./renderer.js" */
import { RecentCache } from "../data/cache.js";
import { asRgba } from "../data/unpack.js";
import { ShBasis } from "../geometry/sh.js";
import { seenFrom } from "../lighting/lamps.js";
import { mapToWorld, storedMap, worldPatches } from "../lighting/maps.js";
import { SplatRenderer } from "./renderer.js";
import { DEFAULT_SHADOWS } from "./shadows.js";

const FIELDS = ["normals", "albedo", "roughness", "metallic", "transfer", "blocked", "occlusion", "bounce"];
const SHADOWS = { ...DEFAULT_SHADOWS, lift: 0.015 }; // half the thickness of a surface
const BOUNCE_BASIS = new ShBasis(2);
const MAT4_LENGTH = 16;
const CACHED_MAPS = 2;

export class PrtRenderer extends SplatRenderer {
  #coverage;
  #skyBasis;
  /** @type {RecentCache<{suns: ShadingLight[], uniforms: Uniforms}>} */
  #skies = new RecentCache(CACHED_MAPS);
  /** @type {RecentCache<Texture>} */
  #prefiltered = new RecentCache(CACHED_MAPS, (texture) => texture.release());

  /**
   * @param {Gpu} gpu
   * @param {Contents} contents
   * @param {Coverage} coverage
   */
  constructor(gpu, contents, coverage) {
    super(gpu, contents, FIELDS, SHADOWS);
    const { transfer, lobe_responses: responses } = contents.tensors;
    this.#coverage = coverage;
    this.#skyBasis = new ShBasis(Math.sqrt(transfer.shape[1]) - 1);
    const lobeResponses = gpu.texture("RGBA16F", responses.shape.slice(0, 2), { smooth: true });
    this.uniforms.lobeResponses = lobeResponses.write(asRgba(responses));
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
      const sky = this.skyOf(map);
      this.addToColours(drawing, "prtgs/sky", sky.uniforms);
      sharpLights.push(...sky.suns);
    }
    for (const light of sharpLights) {
      const splatShadows = this.shadows.cast(light, drawing.isDraft);
      this.addToColours(drawing, "prtgs/lamp", { light, bounceSh: this.bounceShOf(light), splatShadows });
    }
    this.blendColours(drawing);
  }

  /**
   * A map's suns, and the uniforms of the rest of it.
   * @param {MapLight} map
   */
  skyOf(map) {
    const { suns, uniforms } = this.#skies.get(map, () => this.#projectSky(map));
    const prefiltered = this.#prefiltered.get(map.map, () => this.#uploadPrefiltered(map.map));
    return { suns, uniforms: { ...uniforms, prefiltered } };
  }

  /**
   * For the bounces, a lamp counts as distant.
   * @param {ShadingLight} light
   */
  bounceShOf(light) {
    return [...BOUNCE_BASIS.project([seenFrom(light, this.contents.manifest.centre)], MAT4_LENGTH)];
  }

  /** @param {MapLight} map */
  #projectSky(map) {
    const { suns, sky } = worldPatches(map, this.contents, this.#coverage);
    const blocks = sky.flatMap((patch) => patch.blocks);
    const uniforms = {
      skySh: [...this.#skyBasis.project(blocks, 4 * Math.ceil(this.#skyBasis.count / 4))],
      bounceSh: [...BOUNCE_BASIS.project(blocks, MAT4_LENGTH)],
      prefilteredScale: map.scale * storedMap(map.map, this.contents).unit,
      mapToWorld: mapToWorld(map, this.contents.manifest).flat(),
    };
    return { suns, uniforms };
  }

  /** @param {string} name */
  #uploadPrefiltered(name) {
    const stops = storedMap(name, this.contents).tensor("prefiltered");
    const tensor = { ...stops, values: stops.values.map((value) => 2 ** value) };
    return this.gpu.texture("RGBA16F", tensor.shape.slice(0, 3).reverse(), { smooth: true }).write(asRgba(tensor));
  }
}
