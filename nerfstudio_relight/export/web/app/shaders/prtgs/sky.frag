// Adds each splat's radiance under a map without its suns.

#include "prtgs/sky.glsl"

out vec4 colour;

void main() {
  Surface surface = surfaceOf(ivec2(gl_FragCoord.xy));
  vec3 diffuse = surface.diffuse * skyIrradiance(surface.splat) / PI;
  vec3 glossy = lobeAlbedo(surface) * lobeRadiance(surface) * (1.0 - lobeOcclusion(surface));
  colour = vec4(storable(shownRadiance(surface, diffuse + glossy)), 0.0);
}
