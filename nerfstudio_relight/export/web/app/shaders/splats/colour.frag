#include "splats/fragment.glsl"

flat in vec3 splatColour;

out vec4 colour;

void main() {
  colour = fragmentAlpha() * vec4(splatColour, 1.0);
}
