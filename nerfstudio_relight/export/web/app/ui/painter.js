/** Draws only when something has changed: quick drafts during a drag, and a full picture once it rests. */

/** @import { Display } from "../display.js" */
/** @import { Navigation } from "./navigation.js" */
/** @import { Session } from "./session.js" */
import { resized } from "../geometry/camera.js";
import { showFailure } from "./dom.js";

const MAX_PIXELS = 2.1e6; // which bounds the G-buffer at about 200 MB
const REST_MS = 160;
const SLOW_MS = 60;
const QUICK_MS = 22;
const MAX_HALVINGS = 4; // of the number of pixels in a draft

export class Painter {
  #display;
  #navigation;
  #session;
  #isDrawing = false;
  /** @type {"draft" | "full" | null} */
  #wanted = null;
  #restTimer = 0;
  #halvings = 0;
  #isFullSlow = false;

  /**
   * @param {Display} display
   * @param {Navigation} navigation
   * @param {Session} session
   */
  constructor(display, navigation, session) {
    this.#display = display;
    this.#navigation = navigation;
    this.#session = session;
  }

  /** Asks for a new picture. */
  redraw() {
    // A change that follows closely on another is part of a drag. Any change may be the start of one.
    const isDrag = this.#restTimer !== 0;
    const isDraft = (isDrag || this.#isFullSlow) && document.body.dataset.state === "ready";
    clearTimeout(this.#restTimer);
    this.#restTimer = setTimeout(() => {
      this.#restTimer = 0;
      if (isDraft) this.#request("full");
    }, REST_MS);
    this.#request(isDraft ? "draft" : "full");
  }

  /** The camera of a full picture, with the screen's own pixels as far as they can be afforded. */
  fullCamera() {
    return this.#camera(0);
  }

  /** @param {number} halvings */
  #camera(halvings) {
    const camera = this.#navigation.camera();
    const affordable = Math.sqrt(MAX_PIXELS / (camera.width * camera.height));
    const density = Math.min(devicePixelRatio, affordable) * Math.SQRT1_2 ** halvings;
    return resized(camera, Math.ceil(camera.width * density), Math.ceil(camera.height * density));
  }

  /** @param {"draft" | "full"} quality */
  #request(quality) {
    this.#wanted = quality;
    document.body.setAttribute("aria-busy", "true");
    if (!this.#isDrawing) this.#drawWhileWanted().catch(showFailure);
  }

  /** One picture at a time, so that a slow graphics card never falls behind the visitor's hand. */
  async #drawWhileWanted() {
    this.#isDrawing = true;
    let isDraft = false;
    while (this.#wanted) {
      await new Promise(requestAnimationFrame);
      isDraft = this.#wanted === "draft";
      this.#wanted = null;
      const camera = this.#camera(isDraft ? this.#halvings : 0);
      if (!camera.width || !camera.height) continue; // as in a frame that is hidden
      const start = performance.now();
      await this.#display.show(camera, this.#session.look(), isDraft);
      const milliseconds = performance.now() - start;
      if (isDraft) this.#adaptDrafts(milliseconds);
      else this.#isFullSlow = milliseconds > SLOW_MS;
      document.body.dataset.state = "ready";
    }
    this.#isDrawing = false;
    document.body.setAttribute("aria-busy", String(isDraft));
  }

  /** @param {number} milliseconds What the last draft took. */
  #adaptDrafts(milliseconds) {
    if (milliseconds > SLOW_MS && this.#halvings < MAX_HALVINGS) this.#halvings++;
    if (milliseconds < QUICK_MS && this.#halvings > 0) this.#halvings--;
  }
}
