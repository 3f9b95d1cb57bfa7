/** What the visitor has chosen. */

/** @import { Manifest } from "../data/contents.js" */
/** @import { Look } from "../display.js" */
/** @import { Lamp, MapLight } from "../lighting/file.js" */
import { readLighting } from "../lighting/file.js";

/**
 * @typedef {object} Choices
 * @property {Lamp[]} lamps
 * @property {boolean} lampsAreOn
 * @property {number} selectedLamp The index of the one that the sliders act on.
 * @property {MapLight[]} maps
 * @property {boolean} showsMap
 * @property {string} component
 * @property {number} exposure
 */

export class Session {
  /** @type {((choices: Choices) => void)[]} */
  #watchers = [];
  /** @type {Choices} */
  #opening;

  /** @param {Manifest} manifest */
  constructor(manifest) {
    const lights = readLighting(manifest.lighting, manifest);
    this.#opening = {
      lamps: lights.filter((light) => light.type !== "environment"),
      lampsAreOn: true,
      selectedLamp: 0,
      maps: lights.filter((light) => light.type === "environment"),
      showsMap: false,
      component: "relit",
      exposure: 0,
    };
    /** @type {Readonly<Choices>} */
    this.choices = this.#opening;
  }

  /** @returns {Look} */
  look() {
    const { lamps, lampsAreOn, maps, component, exposure, showsMap } = this.choices;
    return { lights: [...(lampsAreOn ? lamps : []), ...maps], component, exposure, showsMap };
  }

  /**
   * Calls back now, and after each change.
   * @param {(choices: Choices) => void} watcher
   */
  watch(watcher) {
    this.#watchers.push(watcher);
    watcher(this.choices);
  }

  /** @param {Partial<Choices>} changes */
  change(changes) {
    this.choices = { ...this.choices, ...changes };
    for (const watcher of this.#watchers) watcher(this.choices);
  }

  /**
   * Replaces a lamp, and selects it.
   * @param {number} index
   * @param {Lamp} lamp
   */
  changeLamp(index, lamp) {
    this.change({ lamps: this.choices.lamps.with(index, lamp), selectedLamp: index });
  }

  reset() {
    this.change(this.#opening);
  }
}
