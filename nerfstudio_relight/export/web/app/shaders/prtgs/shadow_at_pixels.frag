// Adds one view's shadow at each pixel's surface point.

#include "prtgs/pixel.glsl"
#include "splats/casters.glsl"

uniform Light light;
uniform float weight;
uniform float normalLift; // for a point that faces the light, in world units
uniform vec3 toLight; // from the scene's centre

out vec4 shadow;

void main() {
  Pixel pixel = pixelAt(gl_FragCoord.xy);
  if (pixel.coverage < MIN_SURFACE_SHARE) discard;
  float lift = normalLift / max(dot(pixel.surface.normal, toLight), 0.2);
  vec3 lifted = pixel.point + lift * incidenceAt(pixel.point, light).toLight;
  shadow = vec4(weight * shadowOf(transmittanceTo(lifted, 0.0), 1.0));
}
