#include "splats/fragment.glsl"

flat in float splatDepth;
flat in vec2 splatSlope;
flat in vec2 depthGradient;
flat in vec2 splatFinish;
flat in vec3 splatNormal;
flat in vec3 splatAlbedo;

// Blending takes each target's fourth channel.
layout(location = 0) out vec4 plane; // the coverage, the depth, and metallic
layout(location = 1) out vec4 slope; // to the right and down, and the roughness
layout(location = 2) out vec4 normal;
layout(location = 3) out vec4 albedo;

void main() {
  float alpha = fragmentAlpha();
  plane = alpha * vec4(1.0, splatDepth + dot(depthGradient, offsetFromCentre()), splatFinish.y, 1.0);
  slope = alpha * vec4(splatSlope, splatFinish.x, 1.0);
  normal = alpha * vec4(splatNormal, 1.0);
  albedo = alpha * vec4(splatAlbedo, 1.0);
}
