// The surface that a pixel of the G-buffer shows.

#include "deferred/confidence.glsl"
#include "prtgs/surface.glsl"

uniform sampler2D slopes;
uniform sampler2D normals;
uniform sampler2D albedos;

struct Pixel {
  float coverage; // under MIN_SURFACE_SHARE, the rest means nothing
  float depth;
  vec2 slope;
  vec3 point;
  Surface surface;
};

Pixel pixelAt(vec2 position) {
  ivec2 texel = ivec2(position);
  vec3 plane = texelFetch(planes, texel, 0).xyz;
  float coverage = max(plane.x, MIN_SURFACE_SHARE);
  vec3 slopeAndRoughness = texelFetch(slopes, texel, 0).xyz / coverage;
  vec3 albedo = texelFetch(albedos, texel, 0).rgb / coverage;
  float metallic = plane.z / coverage;
  vec3 ray = rayThrough(position);
  Pixel pixel;
  pixel.coverage = plane.x;
  pixel.depth = depthOf(plane.xy);
  pixel.slope = slopeAndRoughness.xy * slopeUnit();
  pixel.point = camera.eye + ray * pixel.depth;
  pixel.surface.normal = unit(texelFetch(normals, texel, 0).xyz);
  pixel.surface.toEye = -unit(ray);
  pixel.surface.diffuse = albedo * (1.0 - metallic);
  pixel.surface.specular = mix(vec3(0.04), albedo, metallic);
  pixel.surface.roughness = min(slopeAndRoughness.z, 1.0);
  return pixel;
}
