// Adds one view's shadow at each splat's centre.

#include "common/maths.glsl"
#include "splats/casters.glsl"

uniform float weight;
uniform float normalLift; // for a splat that faces the light, in world units
uniform vec3 toLight; // from the scene's centre

out vec4 shadow;

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  float lift = 0.0;
#ifdef FIELD_NORMALS
  lift = normalLift / max(dot(unit(field(splat, FIELD_NORMALS).xyz), toLight), 0.2);
#endif
  shadow = vec4(weight * shadowOf(transmittanceTo(meanOf(splat), lift), 1.0));
}
