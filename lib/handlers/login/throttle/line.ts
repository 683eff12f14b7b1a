const MAX_WAITING = 10_000;

/** A few places, and those who wait for one in order. */
export class Line {
  private taken = 0;
  private readonly waiting = new Set<() => void>();

  constructor(
    private readonly room: () => number,
    private readonly onIdle: () => void,
  ) {}

  get length(): number {
    return this.waiting.size;
  }

  /** False if no place came free within `patience`. */
  take(patience: number): boolean | Promise<boolean> {
    if (this.length === 0 && this.taken < this.room()) {
      this.taken++;
      return true;
    }
    if (this.length >= MAX_WAITING) return false;
    return new Promise((resolve) => {
      const admit = (): void => {
        clearTimeout(timer);
        resolve(true);
      };
      const timer = setTimeout(() => {
        this.waiting.delete(admit);
        resolve(false);
      }, patience);
      this.waiting.add(admit);
    });
  }

  free(): void {
    this.taken--;
    const room = this.room();
    for (const admit of this.waiting) {
      if (this.taken >= room) break;
      this.waiting.delete(admit);
      this.taken++;
      admit();
    }
    if (this.taken === 0) this.onIdle();
  }
}
