// One tile of a relief's pixels, drawn at its place in a mosaic of tiles: relief/tiles.js.

const float FULL_SCALE = 32767.0;

uniform sampler2D tileSurface; // the normal's x and y, the height and the coverage, as stored
uniform sampler2D tileAlbedo; // its square root
uniform usampler2DArray tileBytes; // the materials and the codes
uniform vec2 tileCorner; // in the mosaic
uniform float heightScale;

struct Pixel {
  ivec2 texel;
  vec3 normal;
  float height; // in world units
  float coverage;
  vec3 albedo; // premultiplied
};

Pixel ownPixel() {
  ivec2 texel = ivec2(gl_FragCoord.xy - tileCorner);
  vec4 surface = texelFetch(tileSurface, texel, 0);
  vec2 tilt = surface.xy / FULL_SCALE;
  vec3 normal = vec3(tilt, sqrt(max(1.0 - dot(tilt, tilt), 0.0)));
  vec3 rootAlbedo = texelFetch(tileAlbedo, texel, 0).rgb;
  return Pixel(texel, normal, heightScale * surface.z / FULL_SCALE, surface.w / 255.0, rootAlbedo * rootAlbedo);
}

uvec4 bytesOf(Pixel pixel, int layer) {
  return texelFetch(tileBytes, ivec3(pixel.texel, layer), 0);
}
