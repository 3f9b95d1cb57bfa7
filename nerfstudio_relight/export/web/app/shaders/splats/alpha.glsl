// A Gaussian's opacity at an offset from its centre: capped at 0.999, and 0 under 1 / 255.
float gaussianAlpha(vec2 offset, vec3 conic, float opacity) {
  float exponent = 0.5 * (conic.x * offset.x * offset.x + conic.z * offset.y * offset.y) + conic.y * offset.x * offset.y;
  float alpha = min(opacity * exp(-exponent), 0.999);
  return alpha >= 1.0 / 255.0 ? alpha : 0.0;
}
