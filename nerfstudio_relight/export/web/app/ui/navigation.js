/** The two ways in which the visitor moves the camera. Lengths on the screen are in CSS pixels. */

/** @import { Manifest } from "../data/contents.js" */
/** @import { Camera } from "../geometry/camera.js" */
/** @import { Vec3 } from "../geometry/vectors.js" */
import { readCamera, resized } from "../geometry/camera.js";
import { add, clamp, dot, length, rotate, scale, subtract, toWorld } from "../geometry/vectors.js";

/** @typedef {Orbit | PanAndZoom} Navigation */

const RADIANS_PER_SCREEN = 3.5; // for a drag across the shorter side
const DISTANCES = [0.05, 30]; // in scene radii
const MAX_MAGNIFICATION = 16; // screen pixels to one of the photographs'

/** A turntable about the scene's up axis. */
export class Orbit {
  #manifest;
  #stage;
  #camera;
  #pivot;

  /**
   * @param {Manifest} manifest
   * @param {HTMLElement} stage What the picture fills.
   */
  constructor(manifest, stage) {
    this.#manifest = manifest;
    this.#stage = stage;
    this.#camera = readCamera(manifest.home, manifest.origin);
    this.#pivot = manifest.centre;
  }

  reset() {
    this.#camera = readCamera(this.#manifest.home, this.#manifest.origin);
    this.#pivot = this.#manifest.centre;
  }

  /** The camera, with a pixel for each CSS pixel of the stage. */
  camera() {
    return resized(this.#camera, this.#stage.clientWidth, this.#stage.clientHeight);
  }

  /** @type {(right: number, down: number) => void} */
  drag(right, down) {
    const up = this.#manifest.upFrames[this.#manifest.up][2];
    const speed = RADIANS_PER_SCREEN / Math.min(this.#stage.clientWidth, this.#stage.clientHeight);
    this.#camera = this.#turned(up, -right * speed);
    const tilted = this.#turned(this.#camera.axes[0], -down * speed);
    // The camera stops at the poles, rather than turning upside down.
    if (dot(tilted.axes[1], up) >= Math.min(dot(this.#camera.axes[1], up), 0)) this.#camera = tilted;
  }

  /** @type {(right: number, down: number) => void} */
  pan(right, down) {
    const { axes, eye, fx } = this.camera();
    const shift = scale(toWorld(axes, [-right, down, 0]), length(subtract(eye, this.#pivot)) / fx);
    this.#camera = { ...this.#camera, eye: add(eye, shift) };
    this.#pivot = add(this.#pivot, shift);
  }

  /** @type {(factor: number, x: number, y: number) => void} Magnifies what lies at a point of the stage. */
  zoom(factor, x, y) {
    const { eye, cx, cy } = this.camera();
    const offset = subtract(eye, this.#pivot);
    const distance = length(offset) / this.#manifest.radius;
    const allowed =
      distance / clamp(distance / factor, Math.min(DISTANCES[0], distance), Math.max(DISTANCES[1], distance));
    this.#camera = { ...this.#camera, eye: add(this.#pivot, scale(offset, 1 / allowed)) };
    this.pan((x - cx) * (1 - allowed), (y - cy) * (1 - allowed));
  }

  /** @type {(axis: Vec3, radians: number) => Camera} */
  #turned(axis, radians) {
    const axes = this.#camera.axes.map((vector) => rotate(vector, axis, radians));
    const eye = add(this.#pivot, rotate(subtract(this.#camera.eye, this.#pivot), axis, radians));
    return { ...this.#camera, axes, eye };
  }
}

/** A window onto a capture's only view, from which the camera never moves. */
export class PanAndZoom {
  #stage;
  #home;
  #zoom = 1; // 1 shows the whole
  #middle; // in the photographs' pixels

  /**
   * @param {Manifest} manifest
   * @param {HTMLElement} stage What the picture fills.
   */
  constructor(manifest, stage) {
    this.#stage = stage;
    this.#home = readCamera(manifest.home, manifest.origin);
    this.#middle = [this.#home.width / 2, this.#home.height / 2];
  }

  reset() {
    this.#zoom = 1;
    this.pan(0, 0);
  }

  /** @returns {Camera} With a pixel for each CSS pixel of the stage. */
  camera() {
    const home = this.#home;
    const { clientWidth: width, clientHeight: height } = this.#stage;
    const magnification = this.#magnification();
    const cx = width / 2 + (home.cx - this.#middle[0]) * magnification;
    const cy = height / 2 + (home.cy - this.#middle[1]) * magnification;
    return { ...home, fx: home.fx * magnification, fy: home.fy * magnification, cx, cy, width, height };
  }

  /** @type {(right: number, down: number) => void} */
  drag(right, down) {
    this.pan(right, down);
  }

  /** @type {(right: number, down: number) => void} */
  pan(right, down) {
    const sides = [this.#home.width, this.#home.height];
    this.#middle = [right, down].map((shift, axis) => {
      const margin = sides[axis] / 2 / this.#zoom; // keeps the picture on the stage
      return clamp(this.#middle[axis] - shift / this.#magnification(), margin, sides[axis] - margin);
    });
  }

  /** @type {(factor: number, x: number, y: number) => void} Magnifies what lies at a point of the stage. */
  zoom(factor, x, y) {
    const previous = this.#zoom;
    const deepest = Math.max((MAX_MAGNIFICATION * previous) / this.#magnification(), 1);
    this.#zoom = clamp(previous * factor, 1, deepest);
    const shrinkage = 1 - this.#zoom / previous;
    this.pan((x - this.#stage.clientWidth / 2) * shrinkage, (y - this.#stage.clientHeight / 2) * shrinkage);
  }

  #magnification() {
    const { clientWidth, clientHeight } = this.#stage;
    return this.#zoom * Math.min(clientWidth / this.#home.width, clientHeight / this.#home.height);
  }
}
