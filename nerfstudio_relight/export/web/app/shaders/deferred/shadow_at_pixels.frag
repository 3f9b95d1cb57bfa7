// Adds one view's shadow at each pixel's surface point.

#include "deferred/planes.glsl"
#include "splats/casters.glsl"

const float LIT = 0.75; // a larger transmittance counts as full, which hides a surface's faint shadow on itself

uniform sampler2D planes;
uniform float weight;

out vec4 shadow;

void main() {
  vec2 plane = texelFetch(planes, ivec2(gl_FragCoord.xy), 0).xy;
  if (plane.x < MIN_SURFACE_SHARE) discard;
  vec3 point = camera.eye + rayThrough(gl_FragCoord.xy) * depthOf(plane);
  shadow = vec4(weight * shadowOf(transmittanceTo(point, 0.0), LIT));
}
