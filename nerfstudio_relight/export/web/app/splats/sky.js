/** A map as BiGS takes it: suns, and patches whose shadows were cast at export. shaders/splats/patches.glsl reads them. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Texture } from "../gpu/texture.js" */
/** @import { Coverage } from "../lighting/coverage.js" */
/** @import { MapLight } from "../lighting/file.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
/** @import { Patch } from "../lighting/maps.js" */
import { RecentCache } from "../data/cache.js";
import { vectorsOf } from "../data/unpack.js";
import { dot, sum } from "../geometry/vectors.js";
import { worldPatches } from "../lighting/maps.js";

/**
 * @typedef {object} Sky
 * @property {ShadingLight[]} suns
 * @property {ShadingLight[]} patchLights
 * @property {{patches: Texture, patchCount: number}} uniforms
 */

const LIGHT_NUMBERS = 8;
const NEGLIGIBLE_EXPONENT = -30; // of a sample 40 degrees away; each lit block has one much nearer
const CACHED_MAPS = 2;

export class Skies {
  #gpu;
  #contents;
  #coverage;
  #sampleDirections;
  /** @type {RecentCache<Sky>} */
  #cache = new RecentCache(CACHED_MAPS, (sky) => sky.uniforms.patches.release());

  /**
   * @param {Gpu} gpu
   * @param {Contents} contents
   * @param {Coverage} coverage
   */
  constructor(gpu, contents, coverage) {
    this.#gpu = gpu;
    this.#contents = contents;
    this.#coverage = coverage;
    this.#sampleDirections = vectorsOf(contents.tensors.sky_directions);
  }

  /**
   * The texture in the result is good until the next call.
   * @param {MapLight} map
   */
  of(map) {
    return this.#cache.get(map, () => {
      const { suns, sky } = worldPatches(map, this.#contents, this.#coverage);
      const rowLength = LIGHT_NUMBERS + this.#contents.tensors.sky_basis.shape[1];
      const rows = Math.max(sky.length, 1);
      const texels = new Float32Array(rows * rowLength);
      for (const [row, patch] of sky.entries()) {
        const { vector, spread, colour } = patch.light;
        texels.set([...vector, spread, ...colour, 0, ...this.#meanOfBasis(patch)], row * rowLength);
      }
      const patches = this.#gpu.texture("RGBA32F", [rowLength / 4, rows]).write(texels);
      return { suns, patchLights: sky.map((patch) => patch.light), uniforms: { patches, patchCount: sky.length } };
    });
  }

  /**
   * The mean of each basis function over a patch's energy.
   * @param {Patch} patch
   */
  #meanOfBasis(patch) {
    const { shape, values } = this.#contents.tensors.sky_basis;
    const means = new Float64Array(shape[1]);
    for (const [sample, share] of this.#sampleShares(patch).entries()) {
      for (let index = 0; index < means.length; index++) means[index] += share * values[sample * means.length + index];
    }
    return means;
  }

  /**
   * Each sampled direction's share of a patch: `Patches.shares` of lighting/patches.py.
   * @param {Patch} patch
   */
  #sampleShares({ light, blocks }) {
    const directions = this.#sampleDirections;
    const sharpness = this.#contents.manifest.settings.sky_sharpness;
    const shares = new Float64Array(directions.length);
    const nearness = new Float64Array(directions.length);
    for (const block of blocks) {
      let total = 0;
      for (let sample = 0; sample < directions.length; sample++) {
        const exponent = sharpness * (dot(block.direction, directions[sample]) - 1);
        nearness[sample] = exponent > NEGLIGIBLE_EXPONENT ? Math.exp(exponent) : 0;
        total += nearness[sample];
      }
      const weight = sum(block.irradiance) / sum(light.colour) / total;
      for (let sample = 0; sample < directions.length; sample++) shares[sample] += weight * nearness[sample];
    }
    return shares;
  }
}
