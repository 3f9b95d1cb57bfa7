/** A relief's pyramid of tiles. Only those in view are unpacked, so zoom can go deep into a large one. */

/** @import { Manifest } from "../data/contents.js" */
/** @import { Tensors } from "../data/unpack.js" */
/** @import { Camera } from "../geometry/camera.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { Texture } from "../gpu/texture.js" */
import { readTile } from "../data/contents.js";
import { asRgba } from "../data/unpack.js";
import { PageError } from "../errors.js";
import { readCamera } from "../geometry/camera.js";
import { clamp, length, subtract } from "../geometry/vectors.js";

/** @typedef {{tileSurface: Texture, tileAlbedo: Texture, tileBytes: Texture}} Tile */

/**
 * @typedef {object} Mosaic The tiles of one level that a picture needs. Its lengths are in that level's pixels.
 * @property {number} level
 * @property {number[]} corner
 * @property {number[]} size
 * @property {{name: string, corner: number[]}[]} places Each tile, and where it lies in the mosaic.
 * @property {number[]} windowStart The picture's top left corner.
 * @property {number[]} windowStep The size of the picture's pixels.
 * @property {number[]} reliefSize
 */

const FINER_LEVEL_BIAS = 0.3; // in octaves, as in scenes/relief/windows.py
const SAME_POSE = 1e-4;
const KEPT_TILES = 64; // unless more are in view
const NEW_TILES_IN_A_DRAFT = 4;

export class TilePyramid {
  #gpu;
  #settings;
  #home;
  /** @type {Map<string, Tile>} With the one that has gone unused the longest first. */
  #tiles = new Map();

  /**
   * @param {Gpu} gpu
   * @param {Manifest} manifest
   */
  constructor(gpu, manifest) {
    this.#gpu = gpu;
    this.#settings = manifest.settings;
    this.#home = readCamera(manifest.home, manifest.origin);
  }

  /**
   * The mosaic for a camera. A draft takes a coarser level, rather than wait for many tiles.
   * @param {Camera} camera
   * @param {boolean} isDraft
   */
  mosaicFor(camera, isDraft) {
    const home = this.#home;
    const homePose = [...home.axes, home.eye];
    if ([...camera.axes, camera.eye].some((vector, index) => length(subtract(vector, homePose[index])) > SAME_POSE)) {
      throw new PageError(
        `A single view is drawn only from its own pose, at (${home.eye.join(", ")}) and looking down z. ` +
          "Keep that transform_matrix, and zoom and pan with fl_x, fl_y, cx and cy.",
      );
    }
    const { finest_level: finest, coarsest_level: coarsest } = this.#settings;
    const step = [home.fx / camera.fx, home.fy / camera.fy];
    const start = [home.cx - camera.cx * step[0], home.cy - camera.cy * step[1]];
    for (let level = clamp(Math.ceil(Math.log2(Math.min(...step)) - FINER_LEVEL_BIAS), finest, coarsest); ; level++) {
      const mosaic = this.#mosaicOn(level, start, step, [camera.width, camera.height]);
      const missing = mosaic.places.filter((place) => !this.#tiles.has(place.name));
      if (!isDraft || missing.length <= NEW_TILES_IN_A_DRAFT) return mosaic;
    }
  }

  /**
   * The mosaic's tiles, in the order of its places. They are good until the next call.
   * @param {Mosaic} mosaic
   */
  async load({ places }) {
    const loaded = [];
    for (const { name } of places) {
      const tile = this.#tiles.get(name) ?? this.#upload(await readTile(name));
      this.#tiles.delete(name);
      this.#tiles.set(name, tile);
      loaded.push(tile);
    }
    for (const [name, tile] of [...this.#tiles].slice(0, -Math.max(KEPT_TILES, places.length))) {
      this.#tiles.delete(name);
      for (const texture of Object.values(tile)) texture.release();
    }
    return loaded;
  }

  /**
   * @param {number} level
   * @param {number[]} start In the finest pixels, as is `step`.
   * @param {number[]} step
   * @param {number[]} pictureSize
   * @returns {Mosaic}
   */
  #mosaicOn(level, start, step, pictureSize) {
    const { width, height, tile_side: side } = this.#settings;
    const [windowStart, windowStep, reliefSize] = [start, step, [width, height]].map((pair) =>
      pair.map((value) => value / 2 ** level),
    );
    /** @type {(pixel: number, axis: number) => number} */
    const tileOf = (pixel, axis) => Math.floor(clamp(pixel, 0, Math.ceil(reliefSize[axis]) - 1) / side);
    // Interpolation reads half a pixel beyond the picture.
    const first = windowStart.map((pixel, axis) => tileOf(pixel - 0.5, axis));
    const last = windowStart.map((pixel, axis) => tileOf(pixel + pictureSize[axis] * windowStep[axis] + 0.5, axis));
    const places = [];
    for (let row = first[1]; row <= last[1]; row++) {
      for (let column = first[0]; column <= last[0]; column++) {
        const corner = [side * (column - first[0]), side * (row - first[1])];
        places.push({ name: `tile-${level}-${column}-${row}`, corner });
      }
    }
    const corner = first.map((tile) => side * tile);
    const size = last.map((tile, axis) => Math.min(side * (tile + 1), Math.ceil(reliefSize[axis])) - corner[axis]);
    return { level, corner, size, places, windowStart, windowStep, reliefSize };
  }

  /**
   * @param {Tensors} tensors
   * @returns {Tile}
   */
  #upload({ normals, heights, coverage, root_albedo, materials }) {
    const [height, width, bytesPerPixel] = materials.shape;
    const count = width * height;
    const layers = Math.ceil(bytesPerPixel / 4);
    const surface = asRgba(normals);
    const bytes = new Uint8Array(4 * layers * count);
    for (let pixel = 0; pixel < count; pixel++) {
      surface[4 * pixel + 2] = heights.values[pixel];
      surface[4 * pixel + 3] = coverage.values[pixel];
      for (let index = 0; index < bytesPerPixel; index++) {
        bytes[4 * ((index >> 2) * count + pixel) + (index & 3)] = materials.values[bytesPerPixel * pixel + index];
      }
    }
    return {
      tileSurface: this.#gpu.texture("RGBA16F", [width, height]).write(surface),
      tileAlbedo: this.#gpu.texture("RGBA16F", [width, height]).write(asRgba(root_albedo)),
      tileBytes: this.#gpu.texture("RGBA8UI", [width, height, layers], { layered: true }).write(bytes),
    };
  }
}
