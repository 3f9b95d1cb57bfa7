// The small network of ops/reference/relief.py, with widths of 16, 24, 16 and 3, four numbers at a time.

layout(std140) uniform Decoder {
  mat4 firstWeights[6 * 4];
  vec4 firstBiases[6];
  mat4 secondWeights[4 * 6];
  vec4 secondBiases[4];
  mat4 thirdWeights[4];
  vec4 thirdBiases;
};

vec3 runDecoder(mat4 features) {
  vec4 first[6];
  for (int row = 0; row < 6; row++) {
    vec4 total = firstBiases[row];
    for (int column = 0; column < 4; column++) total += firstWeights[4 * row + column] * features[column];
    first[row] = max(total, 0.0);
  }
  vec4 outputs = thirdBiases;
  for (int row = 0; row < 4; row++) {
    vec4 total = secondBiases[row];
    for (int column = 0; column < 6; column++) total += secondWeights[6 * row + column] * first[column];
    outputs += thirdWeights[row] * max(total, 0.0);
  }
  return outputs.xyz;
}
