/** The controls beside the picture. */

/** @import { Contents, Manifest, MapEntry } from "../data/contents.js" */
/** @import { Lamp, MapLight } from "../lighting/file.js" */
/** @import { LampPose } from "./lamp_pose.js" */
/** @import { Navigation } from "./navigation.js" */
/** @import { Session } from "./session.js" */
import { asRgba } from "../data/unpack.js";
import { DEGREE, GOLDEN_ANGLE, toWorld, unit } from "../geometry/vectors.js";
import { readLighting } from "../lighting/file.js";
import { storedMap } from "../lighting/maps.js";
import { button, element, onClick, slider, toggle } from "./dom.js";
import { hexToTint, posed, poseOf, tintToHex, toSrgbByte } from "./lamp_pose.js";

const NEW_LAMP_AZIMUTH = 40 * DEGREE; // anticlockwise from the right of the picture
const THUMBNAIL_MEAN = 0.3; // of its linear values

/**
 * Brightness and distance slide in powers of two.
 * @param {Session} session
 * @param {Navigation} navigation
 * @param {Manifest} manifest
 */
export function lampPanel(session, navigation, manifest) {
  const { centre, radius, usualIrradiance } = manifest;
  /** @param {Partial<LampPose>} changes */
  const change = (changes) => {
    const { lamps, selectedLamp } = session.choices;
    session.changeLamp(selectedLamp, posed(lamps[selectedLamp], centre, changes));
  };
  const isOn = toggle("lamps-on", (lampsAreOn) => session.change({ lampsAreOn }));
  const brightness = slider("lamp-brightness", (stops) => change({ irradiance: usualIrradiance * 2 ** stops }));
  const distance = slider("lamp-distance", (doublings) => change({ distance: radius * 2 ** doublings }));
  const softness = slider("lamp-softness", (degrees) => change({ angularRadius: degrees * DEGREE }));
  const colour = element("lamp-colour", HTMLInputElement);
  colour.addEventListener("input", () => change({ tint: hexToTint(colour.value) }));

  onClick("add-lamp", () => {
    const { lamps } = session.choices;
    const azimuth = NEW_LAMP_AZIMUTH + lamps.length * GOLDEN_ANGLE;
    const direction = unit(toWorld(navigation.camera().axes, [Math.cos(azimuth), Math.sin(azimuth), 0.8]));
    const [key] = /** @type {Lamp[]} */ (readLighting(manifest.keyLight, manifest));
    const lamp = posed(key, centre, { direction, irradiance: usualIrradiance / (1 + lamps.length) });
    session.change({ lamps: [...lamps, lamp], selectedLamp: lamps.length, lampsAreOn: true });
  });
  onClick("remove-lamp", () => {
    const { lamps, selectedLamp } = session.choices;
    session.change({ lamps: lamps.toSpliced(selectedLamp, 1), selectedLamp: 0 });
  });

  session.watch(({ lamps, lampsAreOn, selectedLamp }) => {
    const lamp = lamps.at(selectedLamp);
    isOn.checked = lampsAreOn && lamps.length > 0;
    isOn.disabled = !lamp;
    for (const control of [brightness, distance, softness, colour, element("remove-lamp", HTMLButtonElement)]) {
      control.disabled = !isOn.checked;
    }
    if (!lamp) return;
    const pose = poseOf(lamp, centre);
    distance.disabled ||= lamp.type === "directional";
    softness.disabled ||= lamp.type === "spot";
    brightness.value = String(Math.log2(Math.max(pose.irradiance / usualIrradiance, Number.MIN_VALUE)));
    distance.value = lamp.type === "directional" ? distance.max : String(Math.log2(pose.distance / radius));
    softness.value = String(pose.angularRadius / DEGREE);
    if (document.activeElement !== colour) colour.value = tintToHex(pose.tint);
  });
}

/**
 * The sliders act on the first map. Choosing a map replaces all that there were.
 * @param {Session} session
 * @param {Contents} contents
 */
export function mapPanel(session, contents) {
  const { manifest } = contents;
  const exported = session.choices.maps;
  /** @param {Partial<MapLight>} changes */
  const change = (changes) => {
    const { maps } = session.choices;
    session.change({ maps: maps.with(0, { ...maps[0], ...changes }) });
  };
  const usualScale = () => storedMap(session.choices.maps[0].map, contents).scale;
  /** @type {(map: MapEntry) => MapLight} */
  const lightOf = ({ name, scale }) =>
    exported.find((light) => light.map === name && light.scale > 0) ?? {
      type: "environment",
      map: name,
      rotation_deg: 0,
      scale,
      up: manifest.up,
    };

  const none = button("None", () => session.change({ maps: [] }));
  none.prepend(document.createElement("canvas"));
  const tiles = manifest.maps.map((map) => {
    const isFile = map.name.includes(".");
    const label = isFile ? map.name : map.name[0].toUpperCase() + map.name.slice(1);
    const tile = button(label, () => session.change({ maps: [lightOf(map)] }));
    tile.prepend(thumbnail(map.name, contents));
    return tile;
  });
  element("maps", HTMLElement).append(none, ...tiles);
  const turn = slider("map-turn", (degrees) => change({ rotation_deg: degrees }));
  const brightness = slider("map-brightness", (stops) => change({ scale: usualScale() * 2 ** stops }));
  const isShown = toggle("map-shown", (showsMap) => session.change({ showsMap }));

  session.watch(({ maps, showsMap }) => {
    none.setAttribute("aria-pressed", String(!maps.length));
    for (const [index, tile] of tiles.entries()) {
      tile.setAttribute("aria-pressed", String(maps.some((light) => light.map === manifest.maps[index].name)));
    }
    isShown.checked = showsMap;
    for (const control of [turn, brightness, isShown]) control.disabled = !maps.length;
    if (!maps.length) return;
    const degrees = maps[0].rotation_deg;
    turn.value = String(Math.abs(degrees) > 180 ? degrees - 360 * Math.round(degrees / 360) : degrees);
    brightness.value = String(Math.log2(Math.max(maps[0].scale / usualScale(), Number.MIN_VALUE)));
  });
}

/**
 * @param {Session} session
 * @param {Manifest} manifest
 */
export function viewPanel(session, { components }) {
  const chips = components.map((component) => button(component, () => session.change({ component })));
  element("components", HTMLElement).append(...chips);
  const exposureSlider = slider("exposure", (exposure) => session.change({ exposure }));
  session.watch(({ component, exposure }) => {
    for (const chip of chips) chip.setAttribute("aria-pressed", String(chip.textContent === component));
    exposureSlider.value = String(exposure);
  });
}

/** @type {(name: string, contents: Contents) => HTMLCanvasElement} */
function thumbnail(name, contents) {
  const stops = storedMap(name, contents).tensor("backdrop");
  const [height, width] = stops.shape;
  // A stored map has a mean radiance of 1.
  const bytes = asRgba(stops).map((value, index) => (index % 4 < 3 ? toSrgbByte(THUMBNAIL_MEAN * 2 ** value) : 255));
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d")?.putImageData(new ImageData(new Uint8ClampedArray(bytes), width, height), 0, 0);
  return canvas;
}
