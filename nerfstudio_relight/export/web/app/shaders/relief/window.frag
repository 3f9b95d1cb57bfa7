// The picture, from a mosaic of shaded tiles.

uniform sampler2D mosaic;
uniform vec2 mosaicCorner; // all of these are in the pixels of the mosaic's level
uniform vec2 windowStart;
uniform vec2 windowStep;
uniform vec2 reliefSize;

out vec4 colour;

void main() {
  vec2 point = windowStart + gl_FragCoord.xy * windowStep;
  bool isInside = all(greaterThanEqual(point, vec2(0.0))) && all(lessThan(point, reliefSize));
  vec2 inMosaic = min(point, ceil(reliefSize) - 0.5) - mosaicCorner;
  colour = isInside ? textureLod(mosaic, inMosaic / vec2(textureSize(mosaic, 0)), 0.0) : vec4(0.0);
}
