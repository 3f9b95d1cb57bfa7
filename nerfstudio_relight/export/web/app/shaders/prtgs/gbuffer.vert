// What each splat adds to the G-buffer of scenes/prtgs/gbuffer.py.

#include "deferred/planes.glsl"
#include "prtgs/surface.glsl"
#include "splats/projection.glsl"

flat out float splatDepth;
flat out vec2 splatSlope;
flat out vec2 depthGradient;
flat out vec2 splatFinish; // roughness and metallic
flat out vec3 splatNormal;
flat out vec3 splatAlbedo;

void main() {
  Projected projected = projectSplat();
  Surface surface = surfaceOf(projected.splat);
  splatDepth = (projected.depth - centreDepth()) / sceneRadius;
  splatSlope = projected.slope / slopeUnit();
  depthGradient = projected.slope / sceneRadius;
  float metallic = sigmoid(field(projected.splat, FIELD_METALLIC)).x;
  splatFinish = vec2(surface.roughness, metallic);
  splatNormal = surface.normal;
  splatAlbedo = sigmoid(field(projected.splat, FIELD_ALBEDO)).rgb;
}
