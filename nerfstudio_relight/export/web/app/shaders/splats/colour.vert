// Draws each splat in one colour.

#include "splats/projection.glsl"

uniform sampler2D splatColours;

flat out vec3 splatColour;

void main() {
  splatColour = storable(texelFetch(splatColours, projectSplat().splat, 0).rgb);
}
