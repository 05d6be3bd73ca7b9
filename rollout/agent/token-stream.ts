/** Token ids that only grow, so that a view of them stays valid and a turn costs only its own tokens. */
export class TokenStream {
  #ids = new Int32Array(0);
  #length = 0;

  get length(): number {
    return this.#length;
  }

  append(ids: Int32Array): void {
    const length = this.#length + ids.length;
    if (length > this.#ids.length) {
      const larger = new Int32Array(2 * length);
      larger.set(this.view());
      this.#ids = larger;
    }
    this.#ids.set(ids, this.#length);
    this.#length = length;
  }

  view(): Int32Array {
    return this.#ids.subarray(0, this.#length);
  }
}
