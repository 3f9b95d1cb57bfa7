#include "splats/fragment.glsl"

flat in mat3 channels;

layout(location = 0) out vec4 finished;
layout(location = 1) out vec4 unshadowed;
layout(location = 2) out vec4 surface;

void main() {
  float alpha = fragmentAlpha();
  finished = alpha * vec4(channels[0], 1.0);
  unshadowed = alpha * vec4(channels[1], 1.0);
  surface = alpha * vec4(channels[2], 1.0);
}
