import type { Sample } from './family.js';

/** Counts by two labels. Their values must come from the code or the settings, which is what bounds the maps. */
export class PairCounter {
  private readonly counts = new Map<string, Map<string, number>>();

  constructor(
    private readonly firstLabel: string,
    private readonly secondLabel: string,
  ) {}

  add(first: string, second: string, count = 1): void {
    let row = this.counts.get(first);
    if (!row) this.counts.set(first, (row = new Map<string, number>()));
    row.set(second, (row.get(second) ?? 0) + count);
  }

  samples(): Sample[] {
    return [...this.counts].flatMap(([first, row]) =>
      [...row].map(([second, value]) => ({
        value,
        labels: { [this.firstLabel]: first, [this.secondLabel]: second },
      })),
    );
  }
}
