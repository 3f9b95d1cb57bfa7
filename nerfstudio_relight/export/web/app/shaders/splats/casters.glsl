// Transmittance through the splats to any point, by the rule of ops/reference/shadows.py. There is no shadow map:
// splats/casters.js lists the casters that reach each cell of the light's view, and a receiver walks its cell's list.

#include "splats/alpha.glsl"
#include "splats/table.glsl"

struct LightView {
  mat3 toWorld;
  vec3 eye;
  float focal;
  float size;
  bool isOrthographic;
  bool isCubeFace;
  int cellsPerSide;
};

uniform LightView lightView;
uniform sampler2D casters; // two texels each: the centre, the opacity and the cast depth; the conic and 1 / fade length
uniform usampler2D cellStarts;
uniform usampler2D cellEntries; // within a cell, by cast depth
uniform float dark; // a smaller transmittance counts as none

// `lift` moves the receiver towards the light, in world units.
float transmittanceTo(vec3 receiver, float lift) {
  vec3 position = (receiver - lightView.eye) * lightView.toWorld;
  bool isInOtherFace = lightView.isCubeFace && position.z < max(abs(position.x), abs(position.y));
  if (position.z <= 0.0 || isInOtherFace) return 1.0;
  vec2 onFilm = lightView.isOrthographic ? position.xy : position.xy / position.z;
  vec2 point = lightView.focal * onFilm + lightView.size / 2.0;
  if (min(point.x, point.y) < 0.0 || max(point.x, point.y) > lightView.size) return 1.0;

  ivec2 cell = min(ivec2(point / lightView.size * float(lightView.cellsPerSide)), lightView.cellsPerSide - 1);
  int cellIndex = cell.y * lightView.cellsPerSide + cell.x;
  int first = int(texelFetch(cellStarts, texelOf(cellIndex), 0).r);
  int end = int(texelFetch(cellStarts, texelOf(cellIndex + 1), 0).r);
  float depth = position.z - lift;
  float transmittance = 1.0;
  for (int entry = first; entry < end && transmittance > dark; entry++) {
    ivec2 texel = texelOf(2 * int(texelFetch(cellEntries, texelOf(entry), 0).r));
    vec4 placement = texelFetch(casters, texel, 0);
    float behind = depth - placement.w;
    if (behind <= 0.0) break;
    vec4 shape = texelFetch(casters, texel + ivec2(1, 0), 0);
    float fade = min(behind * shape.w, 1.0);
    transmittance *= 1.0 - fade * gaussianAlpha(point - placement.xy, shape.xyz, placement.z);
  }
  return transmittance;
}

// The depth of a shadow: 1 up to the transmittance `dark`, 0 from `lit` on, and linear between.
float shadowOf(float transmittance, float lit) {
  return 1.0 - clamp((transmittance - dark) / (lit - dark), 0.0, 1.0);
}
