// Adds each splat's reflection of the bounces of one lamp or sun.

#include "prtgs/lamp.glsl"

out vec4 colour;

void main() {
  Surface surface = withMeanBurley(surfaceOf(ivec2(gl_FragCoord.xy)));
  colour = vec4(storable(beamAt(meanOf(surface.splat), light) * shownRadiance(surface, vec3(0.0))), 0.0);
}
