/** Real spherical harmonics of any degree, in gsplat's order and signs. */

/** @import { Vec3 } from "./vectors.js" */

/** @type {(n: number) => number} */
const factorial = (n) => (n < 2 ? 1 : n * factorial(n - 1));

export class ShBasis {
  #degree;
  #norms;
  #values;

  /** @param {number} degree The highest band. */
  constructor(degree) {
    this.#degree = degree;
    this.count = (degree + 1) ** 2;
    this.#values = new Float64Array(this.count);
    this.#norms = new Float64Array(this.count);
    for (let band = 0; band <= degree; band++) {
      for (let m = 0; m <= band; m++) {
        const squaredNorm = ((2 * band + 1) * factorial(band - m)) / (4 * Math.PI * factorial(band + m));
        this.#norms[band * (band + 1) + m] = Math.sqrt(m ? 2 * squaredNorm : squaredNorm);
      }
    }
  }

  /**
   * The functions at a unit direction. The next call overwrites them.
   * @param {Vec3} direction
   */
  at([x, y, z]) {
    // The real and imaginary parts of (x + iy)^m, and P_m^m without its factor sin^m.
    let cos = 1;
    let sin = 0;
    let diagonal = 1;
    for (let m = 0; m <= this.#degree; m++) {
      let previous = 0;
      let legendre = diagonal;
      for (let band = m; band <= this.#degree; band++) {
        const middle = band * (band + 1);
        const polar = legendre * this.#norms[middle + m];
        this.#values[middle - m] = polar * sin;
        this.#values[middle + m] = polar * cos; // for m = 0 this replaces the line above
        const following = ((2 * band + 1) * z * legendre - (band + m) * previous) / (band + 1 - m);
        previous = legendre;
        legendre = following;
      }
      const nextCos = x * cos - y * sin;
      sin = x * sin + y * cos;
      cos = nextCos;
      diagonal *= -(2 * m + 1);
    }
    return this.#values;
  }

  /**
   * The SH of the radiance from distant lights, one colour channel after another.
   * @param {{direction: Vec3, irradiance: Vec3}[]} lights
   * @param {number} stride How many numbers each channel is padded to.
   */
  project(lights, stride) {
    const coefficients = new Float64Array(3 * stride);
    for (const { direction, irradiance } of lights) {
      const functions = this.at(direction);
      for (let channel = 0; channel < 3; channel++) {
        for (let index = 0; index < this.count; index++) {
          coefficients[channel * stride + index] += irradiance[channel] * functions[index];
        }
      }
    }
    return coefficients;
  }
}
