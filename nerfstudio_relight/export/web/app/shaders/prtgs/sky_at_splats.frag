// Adds each splat's diffuse reflection of a sky, and its reflection of that sky's bounces.

#include "prtgs/sky.glsl"

out vec4 colour;

void main() {
  Surface surface = withMeanBurley(surfaceOf(ivec2(gl_FragCoord.xy)));
  colour = vec4(storable(shownRadiance(surface, surface.diffuse * max(skyIrradiance(surface.splat), 0.0) / PI)), 0.0);
}
