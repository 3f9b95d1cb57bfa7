/** The splats as a light sees them, listed by the cells of its view: shaders/splats/casters.glsl reads the lists. */

/** @import { Frame, Vec3 } from "../geometry/vectors.js" */
/** @import { Gpu } from "../gpu/gpu.js" */
/** @import { SplatTable } from "./table.js" */
import { clamp } from "../geometry/vectors.js";
import { sortedOrder } from "./sort.js";
import { tableCapacity, tableSize } from "./table.js";

/**
 * @typedef {object} LightCamera A square camera at a light.
 * @property {Frame} axes It looks along the last.
 * @property {Vec3} eye
 * @property {number} focal In view sizes, or in view sizes per world unit if it is orthographic.
 * @property {boolean} isOrthographic
 * @property {boolean} isCubeFace
 */

/**
 * @typedef {object} CasterRules `ShadowSettings` of scenes/splats/shadows.py, with lengths in world units.
 * @property {number} size
 * @property {number} blur
 * @property {number} bias
 * @property {number} clearance
 * @property {number} dark
 * @property {number} near
 * @property {Float32Array} opacities Each splat's, as a caster.
 */

/**
 * @typedef {object} Casters
 * @property {Float32Array} texels Eight numbers for each, as the shader reads them.
 * @property {Float32Array} castDepths
 * @property {Uint16Array} boxes The first and last column, and the first and last row, of the cells that each reaches.
 */

const SPLATS_PER_CELL = 8;
const MAX_CELLS_PER_SIDE = 512;
const MIN_ALPHA = 1 / 255;

export class CasterLists {
  /**
   * @param {Gpu} gpu
   * @param {SplatTable} table
   * @param {LightCamera} camera
   * @param {CasterRules} rules
   */
  constructor(gpu, table, camera, rules) {
    const cellsPerSide = clamp(Math.floor(Math.sqrt(table.count / SPLATS_PER_CELL)), 1, MAX_CELLS_PER_SIDE);
    const casters = projectCasters(table, camera, rules, cellsPerSide);
    const { starts, entries } = listByCell(casters, cellsPerSide);
    const focal = camera.focal * rules.size;
    this.uniforms = {
      lightView: { ...camera, toWorld: camera.axes.flat(), focal, size: rules.size, cellsPerSide },
      casters: gpu.texture("RGBA32F", tableSize(2 * casters.castDepths.length)).write(casters.texels),
      cellStarts: gpu.texture("R32UI", tableSize(starts.length)).write(starts),
      cellEntries: gpu.texture("R32UI", tableSize(entries.length)).write(entries),
      dark: rules.dark,
    };
  }

  release() {
    this.uniforms.casters.release();
    this.uniforms.cellStarts.release();
    this.uniforms.cellEntries.release();
  }
}

/**
 * EWA splatting, by the rules of ops/reference/projection.py. It runs for every move of a lamp, so it makes no objects.
 * @param {SplatTable} table
 * @param {LightCamera} camera
 * @param {CasterRules} rules
 * @param {number} cellsPerSide
 * @returns {Casters}
 */
function projectCasters({ count, means, axes }, camera, rules, cellsPerSide) {
  const { size, blur } = rules;
  const [right, down, forward] = camera.axes.map((axis) => Float64Array.from(axis));
  const eye = Float32Array.from(camera.eye);
  const focal = camera.focal * size;
  // The Jacobian is taken no further than 15% of the view's size outside it. An orthographic one has no skew.
  const maxSkew = camera.isOrthographic ? 0 : 0.65 / camera.focal;
  /** @type {(pixel: number) => number} */
  const cellOf = (pixel) => clamp(Math.floor((pixel * cellsPerSide) / size), 0, cellsPerSide - 1);

  const texels = new Float32Array(4 * tableCapacity(2 * count));
  const castDepths = new Float32Array(count);
  const boxes = new Uint16Array(4 * count);
  let kept = 0;
  for (let splat = 0; splat < count; splat++) {
    const depth = dotAt(means, 3 * splat, forward) - dotAt(eye, 0, forward);
    if (depth < rules.near || rules.opacities[splat] < MIN_ALPHA) continue;
    const perspective = camera.isOrthographic ? 1 : 1 / depth;
    const filmX = (dotAt(means, 3 * splat, right) - dotAt(eye, 0, right)) * perspective;
    const filmY = (dotAt(means, 3 * splat, down) - dotAt(eye, 0, down)) * perspective;
    const skewX = clamp(filmX, -maxSkew, maxSkew);
    const skewY = clamp(filmY, -maxSkew, maxSkew);

    let xx = 0;
    let xy = 0;
    let yy = 0;
    let depthVariance = 0;
    for (let axis = 9 * splat; axis < 9 * splat + 9; axis += 3) {
      const along = dotAt(axes, axis, forward);
      const x = focal * perspective * (dotAt(axes, axis, right) - skewX * along);
      const y = focal * perspective * (dotAt(axes, axis, down) - skewY * along);
      xx += x * x;
      xy += x * y;
      yy += y * y;
      depthVariance += along * along;
    }
    const unblurredDeterminant = Math.max(xx * yy - xy * xy, 0);
    const determinant = unblurredDeterminant + blur * (xx + yy + blur);
    const opacity = rules.opacities[splat] * Math.sqrt(unblurredDeterminant / determinant);
    if (!(opacity >= MIN_ALPHA)) continue;

    // The box of the ellipse on which its alpha falls to 1 / 255.
    const squaredDeviations = 2 * Math.log(opacity / MIN_ALPHA);
    const reachX = Math.sqrt(squaredDeviations * (xx + blur));
    const reachY = Math.sqrt(squaredDeviations * (yy + blur));
    const centreX = focal * filmX + size / 2;
    const centreY = focal * filmY + size / 2;
    if (Math.abs(focal * filmX) > size / 2 + reachX || Math.abs(focal * filmY) > size / 2 + reachY) continue;
    boxes[4 * kept] = cellOf(centreX - reachX);
    boxes[4 * kept + 1] = cellOf(centreX + reachX);
    boxes[4 * kept + 2] = cellOf(centreY - reachY);
    boxes[4 * kept + 3] = cellOf(centreY + reachY);

    // A shadow starts behind the whole of its caster, and fades in.
    const fadeLength = Math.sqrt(depthVariance) + rules.bias;
    castDepths[kept] = depth + rules.clearance * fadeLength;
    texels[8 * kept] = centreX;
    texels[8 * kept + 1] = centreY;
    texels[8 * kept + 2] = opacity;
    texels[8 * kept + 3] = castDepths[kept];
    texels[8 * kept + 4] = (yy + blur) / determinant;
    texels[8 * kept + 5] = -xy / determinant;
    texels[8 * kept + 6] = (xx + blur) / determinant;
    texels[8 * kept + 7] = 1 / fadeLength;
    kept++;
  }
  return { texels, castDepths: castDepths.subarray(0, kept), boxes };
}

/**
 * Cell c has the casters `entries[starts[c]]` up to `entries[starts[c + 1]]`, nearest first.
 * @param {Casters} casters
 * @param {number} cellsPerSide
 */
function listByCell({ castDepths, boxes }, cellsPerSide) {
  const cellCount = cellsPerSide * cellsPerSide;
  const starts = new Uint32Array(tableCapacity(cellCount + 1));
  for (let box = 0; box < 4 * castDepths.length; box += 4) {
    for (let row = boxes[box + 2]; row <= boxes[box + 3]; row++) {
      for (let column = boxes[box]; column <= boxes[box + 1]; column++) starts[row * cellsPerSide + column + 1]++;
    }
  }
  for (let cell = 1; cell <= cellCount; cell++) starts[cell] += starts[cell - 1];

  const entries = new Uint32Array(tableCapacity(starts[cellCount]));
  const cursors = starts.slice();
  for (const caster of sortedOrder(castDepths)) {
    const box = 4 * caster;
    for (let row = boxes[box + 2]; row <= boxes[box + 3]; row++) {
      for (let column = boxes[box]; column <= boxes[box + 1]; column++) {
        entries[cursors[row * cellsPerSide + column]++] = caster;
      }
    }
  }
  return { starts, entries };
}

/** @type {(values: Float32Array, start: number, axis: Float64Array) => number} */
function dotAt(values, start, axis) {
  return values[start] * axis[0] + values[start + 1] * axis[1] + values[start + 2] * axis[2];
}
