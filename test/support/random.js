/** A seeded source of choices (xorshift32), so that a run can be repeated. */
export class Random {
  constructor(seed) {
    this.state = Math.imul(seed, 0x9e3779b1) || 1;
  }

  /** A whole number from 0 to `limit - 1`. */
  below(limit) {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return (this.state >>> 0) % limit;
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  shuffled(items) {
    const rest = [...items];
    return items.map(() => rest.splice(this.below(rest.length), 1)[0]);
  }
}
