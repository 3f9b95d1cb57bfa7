// Adds each pixel's glossy reflection of a sky.

#include "prtgs/pixel.glsl"
#include "prtgs/sky.glsl"

uniform sampler2D blendedShares; // of prtgs/openness.frag

out vec4 colour;

void main() {
  Pixel pixel = pixelAt(gl_FragCoord.xy);
  if (pixel.coverage < MIN_SURFACE_SHARE || component == INDIRECT) discard;
  float openCoverage = texelFetch(blendedShares, ivec2(gl_FragCoord.xy), 0).r;
  colour = vec4(storable(openCoverage * lobeAlbedo(pixel.surface) * lobeRadiance(pixel.surface)), 0.0);
}
