// Adds each splat's radiance under a map's patches.

#include "per_splat/material.glsl"
#include "splats/patches.glsl"

out vec4 colour;

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  vec3 toEye = unit(camera.eye - meanOf(splat));
  Material material = materialOf(splat);
  readSkyVisibility(splat);
  vec3 radiance = vec3(0.0);
  for (int index = 0; index < patchCount; index++) {
    radiance += reflectLight(material, patchIncidence(index), toEye, patchSpread(index), patchVisibility(index));
  }
  colour = vec4(storable(radiance), 0.0);
}
