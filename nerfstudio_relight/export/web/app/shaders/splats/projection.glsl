// EWA splatting in a vertex shader, by the rules of ops/reference/projection.py. Four vertices make a splat.

#include "common/camera.glsl"
#include "common/maths.glsl"
#include "splats/table.glsl"

const float PIXEL_BLUR = 0.1;
const float NEAR_PLANE = 0.01; // in scene radii

uniform usampler2D order; // the splats from back to front
uniform float capturePixel; // the world width of the photographs' pixels, or 0 for no filter of that size

flat out vec3 centreAndOpacity;
flat out vec3 conic;

struct Projected {
  ivec2 splat;
  float depth;
  vec2 slope; // the change of depth for each pixel to the right, and down
};

// Places this vertex at a corner of the rectangle beyond which the splat's alpha is under 1 / 255.
Projected projectSplat() {
  ivec2 splat = texelOf(int(texelFetch(order, texelOf(gl_VertexID / 4), 0).r));
  vec3 position = (meanOf(splat) - camera.eye) * camera.toWorld;
  float depth = max(position.z, NEAR_PLANE * sceneRadius);
  vec2 onFilm = position.xy / depth;
  vec2 centre = camera.focal * onFilm + camera.principal;

  // The Jacobian is taken no further than 15% of the image's size outside it.
  vec2 lowest = -(camera.principal + 0.15 * camera.size) / camera.focal;
  vec2 highest = (1.15 * camera.size - camera.principal) / camera.focal;
  vec2 clamped = clamp(onFilm, lowest, highest);
  mat3 rows = transpose(axesOf(splat)) * camera.toWorld;
  vec3 xRow = camera.focal.x / depth * (rows[0] - clamped.x * rows[2]);
  vec3 yRow = camera.focal.y / depth * (rows[1] - clamped.y * rows[2]);
  float xx = dot(xRow, xRow);
  float xy = dot(xRow, yRow);
  float yy = dot(yRow, yRow);
  vec3 area = cross(xRow, yRow);
  float unblurredDeterminant = dot(area, area);

  // Close up, a splat keeps the pixel filter of the photographs.
  float blur = PIXEL_BLUR * max(square(capturePixel * camera.focal.x / depth), 1.0);
  float determinant = unblurredDeterminant + blur * (xx + yy + blur);
  float opacity = opacityOf(splat) * sqrt(unblurredDeterminant / determinant);
  centreAndOpacity = vec3(centre, opacity);
  conic = vec3(yy + blur, -xy, xx + blur) / determinant;

  float majorVariance = (xx + yy) / 2.0 + blur + length(vec2((xx - yy) / 2.0, xy));
  float angle = abs(xy) + abs(xx - yy) > 0.0 ? atan(2.0 * xy, xx - yy) / 2.0 : 0.0;
  vec2 major = vec2(cos(angle), sin(angle));
  vec2 variances = vec2(majorVariance, determinant / majorVariance);
  vec2 reach = sqrt(2.0 * max(log(255.0 * opacity), 0.0) * variances);
  vec2 corner = reach * (2.0 * vec2(gl_VertexID & 1, gl_VertexID >> 1 & 1) - 1.0);
  vec2 point = centre + corner.x * major + corner.y * vec2(-major.y, major.x);
  bool isDrawn = position.z >= depth && opacity >= 1.0 / 255.0;
  gl_Position = isDrawn ? vec4(2.0 * point / camera.size - 1.0, 0.0, 1.0) : vec4(2.0, 2.0, 2.0, 1.0);

  // The regression of depth on image position.
  mat2 adjugate = mat2(yy + PIXEL_BLUR, -xy, -xy, xx + PIXEL_BLUR);
  vec2 withDepth = vec2(dot(xRow, rows[2]), dot(yRow, rows[2]));
  vec2 slope = adjugate * withDepth / (unblurredDeterminant + PIXEL_BLUR * (xx + yy + PIXEL_BLUR));
  return Projected(splat, depth, slope);
}
