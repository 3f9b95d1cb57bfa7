// A tile's values of one component, from the sums that relief/lamp.frag made.

#include "relief/tile.glsl"

uniform int component;
uniform sampler2D radiances;
uniform sampler2D irradiances;
uniform vec2 heightRange; // in world units

out vec4 colour;

void main() {
  Pixel pixel = ownPixel();
  vec4 radiance = texelFetch(radiances, ivec2(gl_FragCoord.xy), 0);
  vec4 irradiance = texelFetch(irradiances, ivec2(gl_FragCoord.xy), 0);
  vec3 diffuse = min(pixel.albedo * irradiance.rgb, radiance.rgb);
  float heightShare = (pixel.height - heightRange.x) / max(heightRange.y - heightRange.x, 1e-12);

  vec3 value = radiance.rgb;
  if (component == ALBEDO) value = pixel.albedo;
  if (component == NORMAL) value = pixel.coverage * pixel.normal;
  if (component == HEIGHT) value = vec3(pixel.coverage * heightShare);
  if (component == SHADOW) value = vec3(pixel.coverage * radiance.a / max(irradiance.a, 1e-30));
  if (component == DIFFUSE) value = diffuse;
  if (component == SPECULAR) value = radiance.rgb - diffuse;
  colour = vec4(value, pixel.coverage);
}
