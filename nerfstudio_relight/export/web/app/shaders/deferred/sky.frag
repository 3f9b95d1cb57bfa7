// Adds each splat's radiance under a map's patches, and the light that the whole map bounces.

#include "common/camera.glsl"
#include "deferred/material.glsl"
#include "splats/patches.glsl"

out vec4 colour;

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  vec3 toEye = unit(camera.eye - meanOf(splat));
  Material material = materialOf(splat);
  readSkyVisibility(splat);
  vec3 radiance = bounceRadiance(splat, material, toEye);
  for (int index = 0; index < patchCount; index++) {
    Incidence incidence = patchIncidence(index);
    float visibility = patchVisibility(index);
    vec3 diffuse = diffuseLobes(material, incidence.toLight, toEye);
    vec3 highlight = highlightLobe(material.facets, incidence.toLight, toEye, patchSpread(index));
    radiance += incidence.irradiance * (mix(visibility, 1.0, material.leak) * diffuse + visibility * highlight);
  }
  colour = vec4(storable(radiance), 0.0);
}
