// The splats, one to a texel: splats/table.js. Each FIELD_ constant is the first layer of a parameter.

uniform sampler2DArray geometry;
uniform sampler2DArray fields;
uniform vec3 sceneCentre;
uniform float sceneRadius;

ivec2 texelOf(int index) {
  return ivec2(index % TABLE_WIDTH, index / TABLE_WIDTH);
}

vec3 meanOf(ivec2 splat) {
  return texelFetch(geometry, ivec3(splat, 0), 0).xyz;
}

float opacityOf(ivec2 splat) {
  return texelFetch(geometry, ivec3(splat, 0), 0).w;
}

// The columns are the splat's axes in the world, each one standard deviation long.
mat3 axesOf(ivec2 splat) {
  return mat3(
    texelFetch(geometry, ivec3(splat, 1), 0).xyz,
    texelFetch(geometry, ivec3(splat, 2), 0).xyz,
    texelFetch(geometry, ivec3(splat, 3), 0).xyz
  );
}

vec4 field(ivec2 splat, int layer) {
  return texelFetch(fields, ivec3(splat, layer), 0);
}

// Nine SH coefficients, which take three layers, in the layout of `shBasis`.
mat4 degree2Field(ivec2 splat, int layer) {
  return mat4(field(splat, layer), field(splat, layer + 1), field(splat, layer + 2), vec4(0.0));
}

mat4 degree3Field(ivec2 splat, int layer) {
  return mat4(field(splat, layer), field(splat, layer + 1), field(splat, layer + 2), field(splat, layer + 3));
}
