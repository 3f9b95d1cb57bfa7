// One pass of the search for each cell's horizon, by the rule of ops/reference/horizon.py.

#include "relief/grid.glsl"

const float LOWEST_HORIZON = -1.0; // as a slope

// For each cell: the top of the shadow over it, the distance to that shadow's caster, by how much its horizon is
// steeper than the light, and its own height.
uniform sampler2D previous;
uniform vec3 gridLight; // a position, or a level unit vector and a slope
uniform bool isPoint;
uniform float reach;
uniform bool isLastPass; // which gives the horizon's slope alone

out vec4 next;

void main() {
  ivec2 cell = ivec2(gl_FragCoord.xy);
  vec4 own = texelFetch(previous, cell, 0);
  float height = own.w;
  float lightRange = max(distance(gridLight.xy, vec2(cell)), 1.0);
  vec2 towards = isPoint ? (gridLight.xy - vec2(cell)) / lightRange : gridLight.xy;
  vec2 farPoint = vec2(cell) + reach * towards;
  float farRange = lightRange - reach;
  bool isInside = farPoint == clamp(farPoint, vec2(0.0), vec2(textureSize(previous, 0) - 1));

  next = own;
  if (isInside && (!isPoint || farRange > 0.5)) {
    vec4 farCell = sampleGrid(previous, farPoint);
    float top = farCell.x - reach * (isPoint ? (gridLight.z - farCell.x) / farRange : gridLight.z);
    float caster = farCell.y + reach;
    if (top > own.x) next.xy = vec2(top, caster);
    next.z = max(own.z, (top - height) / caster);
  }
  if (isLastPass) {
    float lightSlope = isPoint ? (gridLight.z - height) / lightRange : gridLight.z;
    next = vec4(max(next.z + lightSlope, LOWEST_HORIZON));
  }
}
