// Adds one lamp or sun to the picture: each pixel's own shadow, diffuse light and highlight.

#include "prtgs/lamp.glsl"
#include "prtgs/pixel.glsl"

uniform sampler2D pixelShadows;
uniform sampler2D blendedShares; // of prtgs/visibility.frag

out vec4 colour;

void main() {
  ivec2 texel = ivec2(gl_FragCoord.xy);
  Pixel pixel = pixelAt(gl_FragCoord.xy);
  if (pixel.coverage < MIN_SURFACE_SHARE || component == INDIRECT) discard;
  float ofSplats = texelFetch(blendedShares, texel, 0).r / pixel.coverage;
  float ofPixel = beamAt(pixel.point, light) * max(1.0 - texelFetch(pixelShadows, texel, 0).r, 0.0);
  float visibility = mix(ofSplats, ofPixel, depthConfidence(texel, pixel.depth, pixel.slope));
  Incidence incidence = incidenceAt(pixel.point, light);
  vec3 reflected = reflectance(pixel.surface, incidence.toLight, burleyFactor(pixel.surface, incidence.toLight));
  colour = vec4(storable(pixel.coverage * visibility * incidence.irradiance * reflected), 0.0);
}
