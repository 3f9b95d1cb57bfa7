// The fragment shader's side of splats/projection.glsl.

#include "splats/alpha.glsl"

flat in vec3 centreAndOpacity;
flat in vec3 conic;

vec2 offsetFromCentre() {
  return gl_FragCoord.xy - centreAndOpacity.xy;
}

float fragmentAlpha() {
  return gaussianAlpha(offsetFromCentre(), conic, centreAndOpacity.z);
}
