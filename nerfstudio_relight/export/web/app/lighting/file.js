/** Lighting files, as lighting/storage.py reads them. docs/formats.md describes them. */

/** @import { Manifest } from "../data/contents.js" */
/** @import { Vec3 } from "../geometry/vectors.js" */
import { PageError } from "../errors.js";
import { add, scale } from "../geometry/vectors.js";

/** @typedef {{type: "point", position: Vec3, intensity: Vec3, radius: number}} PointLight */
/** @typedef {{type: "directional", direction: Vec3, irradiance: Vec3, angle_deg: number}} DirectionalLight */
/** @typedef {{type: "spot", position: Vec3, target: Vec3, intensity: Vec3, angle_deg: number, blend: number}} SpotLight */
/** @typedef {{type: "environment", map: string, rotation_deg: number, scale: number, up: string}} MapLight */
/** @typedef {PointLight | DirectionalLight | SpotLight} Lamp */
/** @typedef {Lamp | MapLight} Light */

/**
 * @typedef {object} Field
 * @property {string} expected What a message says of it.
 * @property {(value: any) => unknown} read Gives undefined for a value that is wrong.
 * @property {unknown} [fallback]
 */

const FORMAT_VERSIONS = [1, 2];
const MAX_LIGHTS = 4096;
const MAX_MAGNITUDE = 1e30;

/** @type {(value: any) => boolean} */
const isNumber = (value) => typeof value === "number" && Math.abs(value) < MAX_MAGNITUDE;

/** @type {(value: any) => boolean} */
const isTriple = (value) => Array.isArray(value) && value.length === 3 && value.every(isNumber);

/** @type {(expected: string, isValid: (value: any) => boolean, fallback?: unknown) => Field} */
const field = (expected, isValid, fallback) => ({
  expected,
  fallback,
  read: (value) => (isValid(value) ? value : undefined),
});

/** @type {(expected: string, inRange: (value: number) => boolean, fallback: number) => Field} */
const number = (expected, inRange, fallback) => field(expected, (value) => isNumber(value) && inRange(value), fallback);

const POINT = field("three numbers", isTriple);

/** @type {Field} */
const COLOUR = {
  expected: "one or three numbers, none negative",
  fallback: 1,
  read(value) {
    const channels = isNumber(value) ? [value, value, value] : value;
    return isTriple(channels) && Math.min(...channels) >= 0 ? channels : undefined;
  },
};

/**
 * The fields of each type of light.
 * @param {Manifest} manifest
 * @returns {Record<string, Record<string, Field>>}
 */
function lightFields(manifest) {
  const maps = manifest.maps.map((map) => map.name);
  const axes = Object.keys(manifest.upFrames);
  return {
    point: { position: POINT, intensity: COLOUR, radius: number("0 or more", (radius) => radius >= 0, 0) },
    directional: {
      direction: field("three numbers, not all 0", (value) => isTriple(value) && Math.hypot(...value) > 0),
      irradiance: COLOUR,
      angle_deg: number("from 0 to 90", (angle) => angle >= 0 && angle <= 90, 0),
    },
    spot: {
      position: POINT,
      target: POINT,
      intensity: COLOUR,
      angle_deg: number("from 1 to 180", (angle) => angle >= 1 && angle <= 180, 45),
      blend: number("from 0 to 1", (blend) => blend >= 0 && blend <= 1, 0.15),
    },
    environment: {
      map: { expected: `one of the maps in this page (${maps.join(", ")})`, read: (path) => findMap(path, maps) },
      rotation_deg: number("a number", () => true, 0),
      scale: number("0 or more", (scale) => scale >= 0, 1),
      up: field(`one of ${axes.join(", ")}`, (axis) => axes.includes(axis), "+z"),
    },
  };
}

/**
 * The lights of a lighting file, measured from the scene's origin. Throws a PageError that names what is wrong.
 * @param {any} content The file's JSON, parsed or as text.
 * @param {Manifest} manifest
 * @returns {Light[]}
 */
export function readLighting(content, manifest) {
  const file = typeof content === "string" ? JSON.parse(content) : content;
  if (!FORMAT_VERSIONS.includes(file?.format_version)) {
    throw mismatch("the lighting's format_version", FORMAT_VERSIONS.join(" or "), file?.format_version);
  }
  /** @type {unknown} */
  const entries = file.lights;
  if (!Array.isArray(entries) || entries.length > MAX_LIGHTS) {
    throw new PageError(`Expected the lighting's lights to be a list of at most ${MAX_LIGHTS}.`);
  }
  for (const key of Object.keys(file)) {
    if (key !== "format_version" && key !== "lights") console.warn(`The lighting's key "${key}" is not known.`);
  }
  const types = lightFields(manifest);
  const offset = scale(manifest.origin, -1);
  return entries.map((entry, index) => shifted(readLight(entry, `lights[${index}]`, types), offset));
}

/**
 * The text of a lighting file, in the capture's world frame.
 * @param {Light[]} lights
 * @param {Manifest} manifest
 */
export function lightingText(lights, manifest) {
  const lines = lights.map((light) => `  ${JSON.stringify(shifted(light, manifest.origin))}`);
  return `{"format_version": ${FORMAT_VERSIONS.at(-1)}, "lights": [\n${lines.join(",\n")}\n]}\n`;
}

/**
 * @param {any} entry
 * @param {string} place
 * @param {Record<string, Record<string, Field>>} types
 * @returns {Light}
 */
function readLight(entry, place, types) {
  if (!Object.hasOwn(types, entry?.type)) {
    throw mismatch(`${place}.type`, `one of ${Object.keys(types).join(", ")}`, entry?.type);
  }
  const { type, ...given } = entry;
  const fields = types[type];
  const unknown = Object.keys(given).find((key) => !Object.hasOwn(fields, key));
  if (unknown !== undefined) {
    throw new PageError(`${place}.${unknown} is not known. A ${type} light has ${Object.keys(fields).join(", ")}.`);
  }
  /** @type {any} */
  const light = { type };
  for (const [key, { expected, read, fallback }] of Object.entries(fields)) {
    light[key] = read(key in given ? given[key] : fallback);
    if (light[key] === undefined) throw mismatch(`${place}.${key}`, expected, given[key]);
  }
  if (type === "spot" && String(light.target) === String(light.position)) {
    throw mismatch(`${place}.target`, "away from its position", light.target);
  }
  return light;
}

/**
 * A map is found by its file's name, since the page has no folders.
 * @param {unknown} path
 * @param {string[]} names
 */
function findMap(path, names) {
  if (typeof path !== "string") return undefined;
  const fileName = path.replace(/.*[/\\]/, "");
  return names.find((name) => name === fileName) ?? names.find((name) => name === fileName.toLowerCase());
}

/** @type {(light: Light, offset: Vec3) => Light} */
function shifted(light, offset) {
  if (light.type === "point") return { ...light, position: add(light.position, offset) };
  if (light.type !== "spot") return light;
  return { ...light, position: add(light.position, offset), target: add(light.target, offset) };
}

/** @type {(name: string, expected: string, value: unknown) => PageError} */
function mismatch(name, expected, value) {
  return new PageError(`Expected ${name} to be ${expected}, got ${JSON.stringify(value) ?? "nothing"}.`);
}
