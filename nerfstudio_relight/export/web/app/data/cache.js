/**
 * Keeps the few values that were used last.
 * @template Value
 */
export class RecentCache {
  /** @type {Map<string, Value>} */
  #values = new Map();
  #capacity;
  #release;

  /**
   * @param {number} capacity
   * @param {(value: Value) => void} release Frees a value that is dropped.
   */
  constructor(capacity, release = () => {}) {
    this.#capacity = capacity;
    this.#release = release;
  }

  /**
   * @param {unknown} key Compared as JSON.
   * @param {() => Value} compute
   */
  get(key, compute) {
    const text = JSON.stringify(key);
    const value = this.#values.get(text) ?? compute();
    // A Map keeps the order of insertion, so the first entry is the one that has gone unused the longest.
    this.#values.delete(text);
    this.#values.set(text, value);
    if (this.#values.size > this.#capacity) {
      const [[oldestKey, oldest]] = this.#values;
      this.#values.delete(oldestKey);
      this.#release(oldest);
    }
    return value;
  }
}
