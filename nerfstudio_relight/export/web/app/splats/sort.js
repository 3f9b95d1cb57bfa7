const DIGIT_BITS = 11;
const DIGIT_MASK = (1 << DIGIT_BITS) - 1;

/**
 * The indices that put finite numbers in rising order, by a stable radix sort.
 * @param {Float32Array} numbers
 */
export function sortedOrder(numbers) {
  const count = numbers.length;
  const bits = new Int32Array(numbers.buffer, numbers.byteOffset, count);
  const keys = new Uint32Array(count);
  let order = new Uint32Array(count);
  let spare = new Uint32Array(count);
  for (let index = 0; index < count; index++) {
    // Floats compare as unsigned integers once the sign bit is flipped, and for negative ones all the others too.
    keys[index] = bits[index] ^ ((bits[index] >> 31) | 0x80000000);
    order[index] = index;
  }
  for (let shift = 0; shift < 32; shift += DIGIT_BITS) {
    const starts = new Uint32Array(DIGIT_MASK + 2);
    for (let index = 0; index < count; index++) starts[((keys[index] >>> shift) & DIGIT_MASK) + 1]++;
    for (let digit = 1; digit < starts.length; digit++) starts[digit] += starts[digit - 1];
    for (let rank = 0; rank < count; rank++) spare[starts[(keys[order[rank]] >>> shift) & DIGIT_MASK]++] = order[rank];
    [order, spare] = [spare, order];
  }
  return order;
}
