// Adds each splat's radiance under one lamp or sun.

#include "per_splat/material.glsl"

uniform Light light;
uniform sampler2D splatShadows;

out vec4 colour;

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  vec3 mean = meanOf(splat);
  vec3 toEye = unit(camera.eye - mean);
  float visibility = max(1.0 - texelFetch(splatShadows, splat, 0).r, 0.0);
  vec3 radiance = reflectLight(materialOf(splat), incidenceAt(mean, light), toEye, light.spread, visibility);
  colour = vec4(storable(beamAt(mean, light) * radiance), 0.0);
}
