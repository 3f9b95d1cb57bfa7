const float PI = 3.14159265359;

// Like normalize(), but the zero vector stays zero.
vec3 unit(vec3 vector) {
  return vector / max(length(vector), 1e-12);
}

float square(float x) {
  return x * x;
}

float fifthPower(float x) {
  return square(square(x)) * x;
}

vec4 sigmoid(vec4 logits) {
  return 1.0 / (1.0 + exp(-logits));
}

// The Legendre polynomials P_1 to P_4.
vec4 legendre(float x) {
  float x2 = x * x;
  return vec4(x, (3.0 * x2 - 1.0) / 2.0, (5.0 * x2 - 3.0) * x / 2.0, ((35.0 * x2 - 30.0) * x2 + 3.0) / 8.0);
}

// The 16 real SH functions up to degree 3 of a unit direction, in gsplat's order, four to a column.
mat4 shBasis(vec3 direction) {
  float x = direction.x;
  float y = direction.y;
  float z = direction.z;
  return mat4(
    0.28209479, -0.48860251 * y, 0.48860251 * z, -0.48860251 * x,
    1.09254843 * x * y, -1.09254843 * y * z, 0.31539157 * (3.0 * z * z - 1.0), -1.09254843 * x * z,
    0.54627422 * (x * x - y * y),
    -0.59004359 * y * (3.0 * x * x - y * y),
    2.89061144 * x * y * z,
    -0.45704580 * y * (5.0 * z * z - 1.0),
    0.37317633 * z * (5.0 * z * z - 3.0),
    -0.45704580 * x * (5.0 * z * z - 1.0),
    1.44530572 * z * (x * x - y * y),
    -0.59004359 * x * (x * x - 3.0 * y * y)
  );
}

float shDot(mat4 first, mat4 second) {
  return dot(first[0], second[0]) + dot(first[1], second[1]) + dot(first[2], second[2]) + dot(first[3], second[3]);
}

// GGX's distribution of normals, D.
float ggxDistribution(float cosHalf, float alphaSquared) {
  return alphaSquared / (PI * square(cosHalf * cosHalf * (alphaSquared - 1.0) + 1.0));
}

// Hammon's fit to Smith's masking, over 4 cosIn cosOut. The cosines are kept from zero, as in BiGS.
float hammonMasking(float cosIn, float cosOut, float alpha) {
  float flooredIn = abs(cosIn) + 0.05;
  float flooredOut = abs(cosOut) + 0.05;
  return 0.5 / mix(2.0 * flooredIn * flooredOut, flooredIn + flooredOut, alpha);
}

// Keeps a radiance finite in a half-float target.
vec3 storable(vec3 radiance) {
  return clamp(radiance, -6e4, 6e4);
}
