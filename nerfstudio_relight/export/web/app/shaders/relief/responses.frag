// What all pixels share for light from one direction, as in scenes/relief/response.py.
// Each of `responseSide` x `responseSide` parts of the relief has a run of RESPONSE_TEXELS texels: the turn and the
// gain, then the shadow bias and the elevation, then the four residuals of each code.

#include "common/light.glsl"
#include "relief/grid.glsl"

uniform Light light;
uniform int responseSide;
uniform vec2 gridSize;
uniform float meanHeight; // in cells
uniform float calibration[45]; // [9, 5]
uniform vec2 elevationRange;
uniform vec2 lengthScales;
uniform sampler2D trainingDirections; // a row for each
uniform sampler2D basis; // a row for each training light, and a column for each code

out vec4 response;

float calibrated(vec3 d, int column) {
  float monomials[9] = float[](1.0, d.x, d.y, d.z, d.x * d.y, d.x * d.x, d.y * d.y, d.x * d.z, d.y * d.z);
  float total = 0.0;
  for (int row = 0; row < 9; row++) total += calibration[5 * row + column] * monomials[row];
  return total;
}

// A Gaussian process with a Matern 3/2 prior in the chord: one length scale for the colours, and one for the grey.
vec4 residualsOf(int code, vec3 direction) {
  vec4 total = vec4(0.0);
  for (int row = 0; row < textureSize(basis, 0).y; row++) {
    vec2 scaled = distance(direction, texelFetch(trainingDirections, ivec2(0, row), 0).xyz) * sqrt(3.0) / lengthScales;
    vec2 prior = (1.0 + scaled) * exp(-scaled) + 1.0;
    total += prior.xxxy * texelFetch(basis, ivec2(code, row), 0);
  }
  return total;
}

void main() {
  ivec2 texel = ivec2(gl_FragCoord.xy);
  int entry = texel.x % RESPONSE_TEXELS;
  vec2 place = (vec2(texel.x / RESPONSE_TEXELS, texel.y) + 0.5) / float(responseSide);
  vec3 direction = incidenceAt(gridToWorld(vec3(place * gridSize - 0.5, meanHeight)), light).toLight;
  if (entry == 0) {
    vec3 turn = vec3(calibrated(direction, 0), calibrated(direction, 1), calibrated(direction, 2));
    response = vec4(turn, exp(calibrated(direction, 3)));
  } else if (entry == 1) {
    float elevation = 2.0 * clamp(direction.z, elevationRange.x, elevationRange.y) - 1.0;
    response = vec4(calibrated(direction, 4), elevation, 0.0, 0.0);
  } else {
    response = residualsOf(entry - 2, direction);
  }
}
