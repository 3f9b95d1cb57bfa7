// Adds each splat's radiance under one lamp or sun.

#include "prtgs/lamp.glsl"

uniform sampler2D splatShadows;

out vec4 colour;

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  vec3 mean = meanOf(splat);
  Surface surface = surfaceOf(splat);
  Incidence incidence = incidenceAt(mean, light);
  float visibility = max(1.0 - texelFetch(splatShadows, splat, 0).r, 0.0);
  vec3 direct = incidence.irradiance * visibility * reflectance(surface, incidence.toLight, 1.0);
  colour = vec4(storable(beamAt(mean, light) * shownRadiance(surface, direct)), 0.0);
}
