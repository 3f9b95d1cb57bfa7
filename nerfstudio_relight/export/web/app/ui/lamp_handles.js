/**
 * A handle for each lamp, on a dial over the picture. The dial's middle is a light from the camera, and its rim a light
 * from the side or from behind, so that a lamp stays within reach however far away it is.
 */

/** @import { Manifest } from "../data/contents.js" */
/** @import { Coverage } from "../lighting/coverage.js" */
/** @import { Navigation } from "./navigation.js" */
/** @import { Session } from "./session.js" */
import { clamp, DEGREE, toLocal, toWorld } from "../geometry/vectors.js";
import { button, element } from "./dom.js";
import { ARROW_STEPS } from "./gestures.js";
import { posed, poseOf, tintToHex } from "./lamp_pose.js";

// The angle from the camera that the rim stands for.
const RIM_ANGLE = 125 * DEGREE;
const SINGLE_VIEW_RIM_ANGLE = 88 * DEGREE;

export class LampHandles {
  #dial = element("dial", HTMLElement);
  #warning = element("warning", HTMLElement);
  /** @type {HTMLButtonElement[]} */
  #handles = [];
  #session;
  #navigation;
  #coverage;
  #centre;
  #rimAngle;

  /**
   * @param {Session} session
   * @param {Navigation} navigation
   * @param {Coverage} coverage
   * @param {Manifest} manifest
   */
  constructor(session, navigation, coverage, manifest) {
    this.#session = session;
    this.#navigation = navigation;
    this.#coverage = coverage;
    this.#centre = manifest.centre;
    this.#rimAngle = manifest.isSingleView ? SINGLE_VIEW_RIM_ANGLE : RIM_ANGLE;
  }

  /** Puts the handles where the lamps are, as the camera now sees them. */
  update() {
    const { lamps, lampsAreOn, selectedLamp } = this.#session.choices;
    const shown = lampsAreOn ? lamps : [];
    while (this.#handles.length < shown.length) this.#handles.push(this.#newHandle(this.#handles.length));
    for (const handle of this.#handles.splice(shown.length)) handle.remove();
    this.#warning.hidden = true;
    for (const [index, lamp] of shown.entries()) {
      const { direction, tint } = poseOf(lamp, this.#centre);
      const [right, down] = this.#placeOf(index);
      const handle = this.#handles[index];
      handle.style.left = `${50 + 50 * right}%`;
      handle.style.top = `${50 + 50 * down}%`;
      handle.style.setProperty("--tint", tintToHex(tint));
      handle.setAttribute("aria-pressed", String(index === selectedLamp));
      if (index === selectedLamp) this.#warning.hidden = this.#coverage.litShare(direction) > 0.5;
    }
  }

  /** @param {number} index */
  #newHandle(index) {
    const handle = button("", () => {});
    handle.className = "lamp";
    handle.setAttribute("aria-label", `Lamp ${index + 1}`);
    handle.addEventListener("pointerdown", (event) => {
      handle.setPointerCapture(event.pointerId);
      this.#session.change({ selectedLamp: index });
    });
    handle.addEventListener("pointermove", (event) => {
      if (!handle.hasPointerCapture(event.pointerId)) return;
      const { left, top, width } = this.#dial.getBoundingClientRect();
      this.#place(index, (2 * (event.clientX - left)) / width - 1, (2 * (event.clientY - top)) / width - 1);
    });
    handle.addEventListener("keydown", (event) => {
      const step = ARROW_STEPS[event.key];
      if (!step) return;
      event.preventDefault();
      const [right, down] = this.#placeOf(index).map(
        (value, axis) => value + (2 * step[axis]) / this.#dial.clientWidth,
      );
      this.#place(index, right, down);
    });
    this.#dial.append(handle);
    return handle;
  }

  /**
   * A lamp's place on the dial: right and down from the middle, in radii of the dial.
   * @param {number} index
   */
  #placeOf(index) {
    const { direction } = poseOf(this.#session.choices.lamps[index], this.#centre);
    const [right, up, back] = toLocal(this.#navigation.camera().axes, direction);
    const share = Math.min(Math.acos(clamp(back, -1, 1)) / this.#rimAngle, 1);
    const reach = Math.sin((share * Math.PI) / 2); // as on a ball, so that most lamps lie clear of the object
    const azimuth = Math.atan2(up, right);
    return [reach * Math.cos(azimuth), -reach * Math.sin(azimuth)];
  }

  /** @type {(index: number, right: number, down: number) => void} The inverse of `placeOf`. */
  #place(index, right, down) {
    const share = Math.asin(Math.min(Math.hypot(right, down), 1)) / (Math.PI / 2);
    const angle = share * this.#rimAngle;
    const azimuth = Math.atan2(-down, right);
    const local = [Math.sin(angle) * Math.cos(azimuth), Math.sin(angle) * Math.sin(azimuth), Math.cos(angle)];
    const direction = toWorld(this.#navigation.camera().axes, local);
    this.#session.changeLamp(index, posed(this.#session.choices.lamps[index], this.#centre, { direction }));
  }
}
