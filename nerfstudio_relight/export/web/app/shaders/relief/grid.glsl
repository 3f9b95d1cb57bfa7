// The height field that casts the shadows. Its lengths are in cells: x is the column, y the row, and z the height.

uniform vec3 gridOrigin; // the centre of its top left cell, in the world
uniform float cellSize;

vec3 gridToWorld(vec3 point) {
  return gridOrigin + cellSize * vec3(point.x, -point.y, point.z);
}

// Interpolates in full precision. Cell centres are at whole numbers, and the edges extend.
vec4 sampleGrid(sampler2D grid, vec2 point) {
  ivec2 last = textureSize(grid, 0) - 1;
  point = clamp(point, vec2(0.0), vec2(last));
  ivec2 cell = min(ivec2(point), last - 1);
  vec2 share = point - vec2(cell);
  vec4 upper = mix(texelFetch(grid, cell, 0), texelFetch(grid, cell + ivec2(1, 0), 0), share.x);
  vec4 lower = mix(texelFetch(grid, cell + ivec2(0, 1), 0), texelFetch(grid, cell + ivec2(1, 1), 0), share.x);
  return mix(upper, lower, share.y);
}
