/** How much of a light the splats block, as in scenes/splats/shadows.py. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Vec3 } from "../geometry/vectors.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Uniforms } from "../gpu/program.js" */
/** @import { Texture } from "../gpu/texture.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
/** @import { CasterRules, LightCamera } from "./casters.js" */
/** @import { SplatTable } from "./table.js" */
import { RecentCache } from "../data/cache.js";
import { add, frameAround, length, scale, subtract, unit } from "../geometry/vectors.js";
import { discSamples, seenFrom } from "../lighting/lamps.js";
import { CasterLists } from "./casters.js";

// In scene radii.
const PARALLEL_DISTANCE = 1e3;
const CUBE_MAP_DISTANCE = Math.SQRT2;
const ORTHOGRAPHIC_EYE_DISTANCE = 4;
const NEAR_PLANE = 0.01;

/**
 * @typedef {object} ShadowSettings As in scenes/splats/shadows.py, which explains them.
 * @property {number} size
 * @property {number} blur
 * @property {number} bias
 * @property {number} clearance
 * @property {number} dark
 * @property {number} lift How much nearer to the light a splat that faces it receives its shadow, in scene radii.
 */

/** @type {ShadowSettings} Those of scenes that are shadowed at their splats' centres alone. */
export const DEFAULT_SHADOWS = { size: 512, blur: 0.3, bias: 0.015, clearance: 1.5, dark: 1e-5, lift: 0 };

const CUBE_FACE_FOCAL = 0.49;
const CACHED_LIGHTS = 6;

export class Shadows {
  #gpu;
  #table;
  #manifest;
  #lift;
  /** @type {CasterRules} */
  #rules;
  /** @type {RecentCache<CasterLists[]>} */
  #lists = new RecentCache(CACHED_LIGHTS, (views) => views.map((view) => view.release()));
  /** @type {RecentCache<Texture>} */
  #atSplats = new RecentCache(CACHED_LIGHTS, (texture) => texture.release());

  /**
   * @param {Gpu} gpu
   * @param {SplatTable} table
   * @param {Contents} contents
   * @param {ShadowSettings} settings
   */
  constructor(gpu, table, { manifest, tensors }, settings) {
    const { radius } = manifest;
    const blocks = tensors.blocks?.values;
    this.#gpu = gpu;
    this.#table = table;
    this.#manifest = manifest;
    this.#lift = settings.lift * radius;
    this.#rules = {
      ...settings,
      bias: settings.bias * radius,
      near: NEAR_PLANE * radius,
      opacities: table.opacities.map((opacity, splat) => (!blocks || blocks[splat] > 0 ? opacity : 0)),
    };
  }

  /**
   * The blocked share of a light at each splat's centre. The texture is good until the next call.
   * @param {ShadingLight} light
   * @param {boolean} isDraft
   * @param {(uniforms: Uniforms) => void} [addAtPixels] Is given each of the light's views, to shadow other points with.
   */
  cast(light, isDraft, addAtPixels) {
    const { centre } = this.#manifest;
    const samples = discSamples(light, centre, isDraft);
    const shared = {
      ...this.#table.uniforms,
      weight: 1 / samples.length,
      normalLift: this.#lift,
      toLight: seenFrom(light, centre).direction,
    };
    let isCached = true;
    const shadows = this.#atSplats.get([light.isPoint, samples], () => {
      isCached = false;
      return this.#gpu.texture("R16F", this.#table.size);
    });
    if (isCached && !addAtPixels) return shadows;
    for (const vector of samples) {
      for (const view of this.#viewsFrom(vector, light.isPoint)) {
        const uniforms = { ...shared, ...view.uniforms };
        if (!isCached) this.#gpu.accumulate("splats/shadow_at_splats", uniforms, [shadows]);
        addAtPixels?.(uniforms);
      }
    }
    return shadows;
  }

  /** @type {(vector: Vec3, isPoint: boolean) => CasterLists[]} */
  #viewsFrom(vector, isPoint) {
    return this.#lists.get([isPoint, vector], () =>
      this.#camerasAt(vector, isPoint).map((camera) => new CasterLists(this.#gpu, this.#table, camera, this.#rules)),
    );
  }

  /**
   * One camera that sees the bounding sphere from the light, or the six faces of a cube for a light inside it.
   * @param {Vec3} vector
   * @param {boolean} isPoint
   * @returns {LightCamera[]}
   */
  #camerasAt(vector, isPoint) {
    const { centre, radius } = this.#manifest;
    const toLight = isPoint ? subtract(vector, centre) : vector;
    const distance = isPoint ? length(toLight) / radius : Infinity;
    const camera = {
      axes: frameAround(scale(unit(toLight), -1)),
      eye: vector,
      isOrthographic: false,
      isCubeFace: false,
    };
    if (distance > PARALLEL_DISTANCE) {
      const eye = add(centre, scale(unit(toLight), ORTHOGRAPHIC_EYE_DISTANCE * radius));
      return [{ ...camera, eye, focal: 1 / (2 * radius), isOrthographic: true }];
    }
    if (distance > CUBE_MAP_DISTANCE) return [{ ...camera, focal: Math.sqrt(distance ** 2 - 1) / 2 }];
    const faces = [0, 1, 2].flatMap((axis) => [1, -1].map((sign) => [0, 0, 0].with(axis, sign)));
    return faces.map((face) => ({ ...camera, axes: frameAround(face), focal: CUBE_FACE_FOCAL, isCubeFace: true }));
  }
}
