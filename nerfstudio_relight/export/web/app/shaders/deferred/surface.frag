#include "splats/fragment.glsl"

flat in vec3 splatPlane;
flat in vec2 splatSlope;
flat in vec2 depthGradient;
flat in vec3 splatNormal;
flat in vec3 splatSpecular;

// Blending takes each target's fourth channel. All the others are multiplied by the surface share.
layout(location = 0) out vec4 plane; // the share, the depth and the roughness
layout(location = 1) out vec4 slope;
layout(location = 2) out vec4 normal;
layout(location = 3) out vec4 specular;

void main() {
  float alpha = fragmentAlpha();
  plane = alpha * vec4(splatPlane + vec3(0.0, dot(depthGradient, offsetFromCentre()), 0.0), 1.0);
  slope = alpha * vec4(splatSlope, 0.0, 1.0);
  normal = alpha * vec4(splatNormal, 1.0);
  specular = alpha * vec4(splatSpecular, 1.0);
}
