// The share of each splat's glossy lobe that sees the sky.

#include "prtgs/surface.glsl"

out vec4 share;

void main() {
  share = vec4(1.0 - lobeOcclusion(surfaceOf(ivec2(gl_FragCoord.xy))));
}
