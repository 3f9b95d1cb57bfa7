// How far a pixel's depth can be trusted.

#include "deferred/planes.glsl"

const float EDGE_START = 4.0; // in pixel widths
const ivec2 NEIGHBOURS[4] = ivec2[](ivec2(-1, 0), ivec2(1, 0), ivec2(0, -1), ivec2(0, 1));

uniform sampler2D planes;

// 1 where the four neighbours lie near the pixel's plane, and 0 on the edge between two surfaces.
float depthConfidence(ivec2 pixel, float depth, vec2 slope) {
  float largestStep = 0.0;
  for (int index = 0; index < 4; index++) {
    ivec2 neighbour = pixel + NEIGHBOURS[index];
    if (neighbour != clamp(neighbour, ivec2(0), ivec2(camera.size) - 1)) continue;
    vec2 plane = texelFetch(planes, neighbour, 0).xy;
    if (plane.x < MIN_SURFACE_SHARE) continue;
    largestStep = max(largestStep, abs(depthOf(plane) - depth - dot(slope, vec2(NEIGHBOURS[index]))));
  }
  float inPixelWidths = largestStep * camera.focal.x / max(depth, 1e-12);
  return clamp(2.0 - inPixelWidths / EDGE_START, 0.0, 1.0);
}
