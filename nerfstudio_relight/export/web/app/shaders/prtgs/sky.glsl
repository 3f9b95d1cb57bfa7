// The light of a map without its suns.

#include "prtgs/surface.glsl"

uniform vec4 skySh[3 * FIELD_TRANSFER_LAYERS]; // one colour channel after another
uniform sampler3D prefiltered; // an octahedral map for each roughness
uniform float prefilteredScale;
uniform mat3 mapToWorld;

vec3 skyIrradiance(ivec2 splat) {
  vec3 irradiance = vec3(0.0);
  for (int layer = 0; layer < FIELD_TRANSFER_LAYERS; layer++) {
    vec4 transfer = field(splat, FIELD_TRANSFER + layer);
    for (int channel = 0; channel < 3; channel++) {
      irradiance[channel] += dot(transfer, skySh[channel * FIELD_TRANSFER_LAYERS + layer]);
    }
  }
  return irradiance;
}

// The mean radiance within the glossy lobe.
vec3 lobeRadiance(Surface surface) {
  vec3 axis = lobeAxis(surface) * mapToWorld;
  axis /= max(abs(axis.x) + abs(axis.y) + abs(axis.z), 1e-12);
  vec2 folded = (1.0 - abs(axis.yx)) * (2.0 * step(0.0, axis.xy) - 1.0);
  vec2 unfolded = axis.z >= 0.0 ? axis.xy : folded;
  vec3 position = vec3((unfolded + 1.0) / 2.0, surface.roughness);
  return prefilteredScale * texture(prefiltered, tableCoordinates(position, textureSize(prefiltered, 0))).rgb;
}
