/** What can be shown of a scene. A shader knows each component by its name in capitals. */

const LIT_COMPONENTS = ["relit", "direct", "indirect", "scattering", "diffuse", "specular", "shadow"];
export const COMPONENTS = [
  ...LIT_COMPONENTS,
  "albedo",
  "roughness",
  "metallic",
  "normal",
  "occlusion",
  "height",
  "depth",
];

/**
 * Whether a component depends on the lights.
 * @param {string} component
 */
export function isLit(component) {
  return LIT_COMPONENTS.includes(component);
}
