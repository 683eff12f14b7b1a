import { SavedParts } from './saved-parts.js';

const MAX_EXAMPLES = 3;
const MAX_CATEGORIES = 100;

/** Statistics of reading a capture. Everything that could not be read is counted here and becomes a warning. */
export class Report {
  packets = 0;
  /** The times of the first and the last frame, in Unix milliseconds. */
  first = Infinity;
  last = -Infinity;
  /** Whether packets or bytes of MQTT are known to be missing from the middle of the capture. */
  hasGaps = false;
  readonly saved = new SavedParts();
  private readonly categories = new Map<string, { count: number; examples: Set<string> }>();

  /** Counts something unreadable. `what` describes its category, such as `TLS connections, which cannot be read`. */
  count(what: string, example?: string, count = 1): void {
    const name =
      this.categories.has(what) || this.categories.size < MAX_CATEGORIES
        ? what
        : 'other things that could not be read';
    const category = this.categories.get(name) ?? { count: 0, examples: new Set() };
    this.categories.set(name, category);
    category.count += count;
    if (example !== undefined && category.examples.size <= MAX_EXAMPLES) category.examples.add(example);
  }

  /** Undoes one `count`, for something that turned out to be readable. */
  retract(what: string, example: string): void {
    const category = this.categories.get(what);
    category?.examples.delete(example);
    if (category && --category.count === 0) this.categories.delete(what);
  }

  get warnings(): string[] {
    return Array.from(this.categories, ([what, { count, examples }]) => {
      const shown = [...examples].map((example, index) => (index < MAX_EXAMPLES ? example : '…'));
      return `${what}: ${count}${shown.length > 0 ? ` (${shown.join(', ')})` : ''}`;
    });
  }
}
