/** BiGS of a single view, with every pixel of the photographs, as in scenes/relief/scene.py. */

/** @import { Contents } from "../data/contents.js" */
/** @import { Picture, Request } from "../display.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Uniforms } from "../gpu/program.js" */
/** @import { Texture } from "../gpu/texture.js" */
/** @import { Coverage } from "../lighting/coverage.js" */
/** @import { MapLight } from "../lighting/file.js" */
/** @import { ShadingLight } from "../lighting/lamps.js" */
/** @import { Mosaic, Tile } from "./tiles.js" */
import { COMPONENTS, isLit } from "../components.js";
import { RecentCache } from "../data/cache.js";
import { asRgba, vectorsOf } from "../data/unpack.js";
import { worldPatches } from "../lighting/maps.js";
import { HeightField } from "./horizon.js";
import { TilePyramid } from "./tiles.js";

const RESPONSES_A_SIDE = 64; // under a point light, whose direction varies over the surface
const RESPONSE_FIELD_TEXELS = 2;

export class ReliefRenderer {
  #gpu;
  #contents;
  #coverage;
  #pyramid;
  #heightField;
  #uniforms;
  /** @type {RecentCache<Texture>} */
  #shaded = new RecentCache(1);

  /**
   * @param {Gpu} gpu
   * @param {Contents} contents
   * @param {Coverage} coverage
   */
  constructor(gpu, contents, coverage) {
    const { manifest, tensors } = contents;
    const [lightCount, codes] = tensors.basis.shape;
    const elevations = vectorsOf(tensors.training_directions).map((direction) => direction[2]);
    gpu.constants.RESPONSE_TEXELS = RESPONSE_FIELD_TEXELS + codes;
    gpu.setUniformBlock(tensors.decoder.values);
    this.#gpu = gpu;
    this.#contents = contents;
    this.#coverage = coverage;
    this.#pyramid = new TilePyramid(gpu, manifest);
    this.#heightField = new HeightField(gpu, contents);
    this.#uniforms = {
      ...this.#heightField.uniforms,
      heightScale: manifest.settings.height_scale,
      widths: tensors.widths.values,
      calibration: tensors.calibration.values,
      lengthScales: tensors.length_scales.values,
      elevationRange: [Math.min(...elevations), Math.max(...elevations)],
      trainingDirections: gpu.texture("RGBA32F", [1, lightCount]).write(asRgba(tensors.training_directions)),
      basis: gpu.texture("RGBA32F", [codes, lightCount]).write(tensors.basis.values),
    };
  }

  /**
   * @param {Request} request
   * @returns {Promise<Picture>}
   */
  async draw({ camera, lamps, maps, component, isDraft }) {
    const mosaic = this.#pyramid.mosaicFor(camera, isDraft);
    const tiles = await this.#pyramid.load(mosaic);
    // A pan or a zoom that stays on the same tiles needs no shading.
    const shaded = this.#shaded.get([mosaic.places, lamps, maps, component], () => {
      const lights = isLit(component) ? [...lamps, ...maps.flatMap((map) => this.#lightsOf(map))] : [];
      return this.#shade(mosaic, tiles, lights, component);
    });
    const picture = this.#gpu.target("picture", "RGBA16F", [camera.width, camera.height]);
    this.#gpu.fill("relief/window", { ...mosaic, mosaicCorner: mosaic.corner, mosaic: shaded }, [picture]);
    return { picture, samples: 1, fillsCoverage: false };
  }

  /** @param {MapLight} map */
  #lightsOf(map) {
    const { suns, sky } = worldPatches(map, this.#contents, this.#coverage);
    return [...suns, ...sky.map((patch) => patch.light)];
  }

  /** @type {(mosaic: Mosaic, tiles: Tile[], lights: ShadingLight[], component: string) => Texture} */
  #shade(mosaic, tiles, lights, component) {
    const gpu = this.#gpu;
    const radiances = gpu.target("radiances", gpu.fineFormat, mosaic.size);
    const irradiances = gpu.target("irradiances", "RGBA16F", mosaic.size);
    const shaded = gpu.target("shaded", "RGBA16F", mosaic.size, { smooth: true });
    const cellsPerPixel = 2 ** mosaic.level / this.#contents.manifest.settings.cell;
    /** @type {(shader: string, uniforms: Uniforms, outputs: Texture[]) => void} */
    const addAtTiles = (shader, uniforms, outputs) => {
      for (const [index, tile] of tiles.entries()) {
        const tileCorner = mosaic.places[index].corner;
        const all = { ...this.#uniforms, ...uniforms, ...tile, tileCorner, mosaicCorner: mosaic.corner, cellsPerPixel };
        gpu.accumulate(shader, all, outputs, [...tileCorner, ...tile.tileSurface.size]);
      }
    };

    gpu.clear([radiances, irradiances, shaded]);
    for (const light of lights) {
      const horizon = this.#heightField.horizonTowards(light);
      addAtTiles("relief/lamp", { light, horizon, ...this.#responsesTo(light) }, [radiances, irradiances]);
    }
    addAtTiles("relief/component", { radiances, irradiances, component: COMPONENTS.indexOf(component) }, [shaded]);
    return shaded;
  }

  /** @param {ShadingLight} light */
  #responsesTo(light) {
    const responseSide = light.isPoint ? RESPONSES_A_SIDE : 1;
    const size = [responseSide * this.#gpu.constants.RESPONSE_TEXELS, responseSide];
    const responses = this.#gpu.target(`responses${responseSide}`, "RGBA32F", size);
    this.#gpu.fill("relief/responses", { ...this.#uniforms, light, responseSide }, [responses]);
    return { responses, responseSide };
  }
}
