// The half of the G-buffer that no light changes.

#include "deferred/material.glsl"
#include "deferred/planes.glsl"
#include "splats/projection.glsl"

flat out vec3 splatPlane;
flat out vec2 splatSlope;
flat out vec2 depthGradient;
flat out vec3 splatNormal;
flat out vec3 splatSpecular;

void main() {
  Projected projected = projectSplat();
  Microfacets facets = materialOf(projected.splat).facets;
  splatPlane = facets.share * vec3(1.0, (projected.depth - centreDepth()) / sceneRadius, facets.roughness);
  splatSlope = facets.share * projected.slope / slopeUnit();
  depthGradient = facets.share * projected.slope / sceneRadius;
  splatNormal = facets.share * facets.normal;
  splatSpecular = facets.specular;
}
