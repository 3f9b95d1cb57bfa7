// Each splat's value of a component that needs no light.

#include "common/camera.glsl"
#include "common/maths.glsl"
#include "splats/table.glsl"

uniform int component;

out vec4 value;

void main() {
  ivec2 splat = ivec2(gl_FragCoord.xy);
  value = sigmoid(field(splat, FIELD_ALBEDO));
  if (component == DEPTH) {
    // 1 at the front of the bounding sphere, and 0 at its back.
    float farthest = distance(camera.eye, sceneCentre) + sceneRadius;
    float depth = dot(meanOf(splat) - camera.eye, camera.toWorld[2]);
    value = vec4((farthest - depth) / (2.0 * sceneRadius));
  }
#ifdef FIELD_METALLIC
  if (component == NORMAL) value = vec4(unit(field(splat, FIELD_NORMALS).xyz), 0.0);
  if (component == ROUGHNESS) value = sigmoid(field(splat, FIELD_ROUGHNESS)).xxxx;
  if (component == METALLIC) value = sigmoid(field(splat, FIELD_METALLIC)).xxxx;
  if (component == OCCLUSION) value = 1.0 - field(splat, FIELD_OCCLUSION).xxxx;
#endif
}
