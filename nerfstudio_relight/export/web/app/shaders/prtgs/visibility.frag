// The share of one lamp or sun that reaches each splat.

#include "prtgs/lamp.glsl"

uniform sampler2D splatShadows;

out vec4 share;

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  share = vec4(beamAt(meanOf(splat), light) * max(1.0 - texelFetch(splatShadows, splat, 0).r, 0.0));
}
