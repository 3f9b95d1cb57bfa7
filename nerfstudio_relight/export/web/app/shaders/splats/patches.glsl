// A map's patches as distant lights, and their soft shadows, for BiGS: splats/olat.js.
// Each splat's visibility of the sky is stored as its coefficients in a few basis functions.

#include "common/light.glsl"
#include "splats/table.glsl"

// A row for each patch: its direction and spread, its irradiance, and then its mean of each basis function.
uniform sampler2D patches;
uniform int patchCount;

vec4 skyCoefficients[FIELD_SKY_VISIBILITY_LAYERS];

void readSkyVisibility(ivec2 splat) {
  for (int layer = 0; layer < FIELD_SKY_VISIBILITY_LAYERS; layer++) {
    skyCoefficients[layer] = field(splat, FIELD_SKY_VISIBILITY + layer);
  }
}

Incidence patchIncidence(int index) {
  return Incidence(texelFetch(patches, ivec2(0, index), 0).xyz, texelFetch(patches, ivec2(1, index), 0).rgb);
}

float patchSpread(int index) {
  return texelFetch(patches, ivec2(0, index), 0).w;
}

// For the splat that `readSkyVisibility` was given.
float patchVisibility(int index) {
  float visibility = 0.0;
  for (int layer = 0; layer < FIELD_SKY_VISIBILITY_LAYERS; layer++) {
    visibility += dot(skyCoefficients[layer], texelFetch(patches, ivec2(2 + layer, index), 0));
  }
  return clamp(visibility, 0.0, 1.0);
}
