// The G-buffer's depths and slopes, which are stored in units that a half float can hold.

#include "common/camera.glsl"
#include "splats/table.glsl"

const float MIN_SURFACE_SHARE = 0.004; // a pixel with less has no depth

float centreDepth() {
  return dot(sceneCentre - camera.eye, camera.toWorld[2]);
}

float slopeUnit() {
  return sceneRadius / camera.focal.x;
}

// `plane` is a texel of the G-buffer: the surface share, and the share times the stored depth.
float depthOf(vec2 plane) {
  return centreDepth() + sceneRadius * plane.y / max(plane.x, MIN_SURFACE_SHARE);
}
