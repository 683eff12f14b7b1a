import type { Work } from '../../payload/work.js';
import { type Outcome, Outcomes, replay } from './outcomes.js';
import { exactly, MAX_PAYLOAD_SIZE, readPayload } from './payload.js';

/** Something to work out from a payload: an expression or a schema. */
export interface Task {
  /** The form of the payload that it reads. */
  readonly reads: 'plain' | 'exact';
  readonly readsTopic: boolean;
}

const MAX_KEPT_TEXT = 1024;

function isSmall(value: unknown): boolean {
  return typeof value === 'string' ? value.length <= MAX_KEPT_TEXT : typeof value !== 'object';
}

/** One payload on one way through the rules. It is parsed once, and a delivery's only once for all subscribers. */
export class Reading {
  private readonly parsed: { plain?: unknown; exact?: unknown } = { plain: undefined, exact: undefined };
  private readonly outcomes: Outcomes | undefined;
  private parseSteps = 0;

  constructor(
    readonly bytes: Buffer,
    private readonly work: Work,
    isDelivery: boolean,
  ) {
    this.outcomes = isDelivery && bytes.length <= MAX_PAYLOAD_SIZE ? new Outcomes(bytes) : undefined;
  }

  plain(): unknown {
    if (this.parsed.plain !== undefined) return this.parsed.plain;
    return (this.parsed.plain = this.parse(readPayload, undefined));
  }

  exact(): unknown {
    if (this.parsed.exact !== undefined) return this.parsed.exact;
    return (this.parsed.exact = this.parse(exactly, this.plain()));
  }

  /** `compute` must depend on nothing but what the task says that it reads. */
  once(task: Task, subjectTopic: string | undefined, compute: () => unknown): unknown {
    if (!this.outcomes) return compute();
    const topic = task.readsTopic ? subjectTopic : undefined;
    const known = this.outcomes.find(task);
    if (known && known.topic === topic) {
      // The parse is charged apart, since only the first rule that needs it pays.
      this[task.reads]();
      const result = replay(known, this.work);
      if (result) return result.value;
    }
    const { parseSteps } = this;
    return this.attempt(compute, ({ steps, result }) => {
      if (this.parsed[task.reads] === undefined || (result && 'value' in result && !isSmall(result.value)))
        return;
      this.outcomes?.keep(task, { steps: steps - (this.parseSteps - parseSteps), result, topic });
    });
  }

  private parse(task: (bytes: Buffer, work: Work, plain: unknown) => unknown, plain: unknown): unknown {
    const { outcomes, work, bytes } = this;
    if (!outcomes) return task(bytes, work, plain);
    const [known, before] = [outcomes.find(task), work.steps];
    try {
      const result = known && replay(known, work);
      if (result) return result.value;
      return this.attempt(
        () => task(bytes, work, plain),
        (outcome) => {
          // Bytes that are no text stand for themselves, and their buffer is not ours to keep.
          if (!(outcome.result && 'value' in outcome.result && outcome.result.value === bytes))
            outcomes.keep(task, outcome);
        },
      );
    } finally {
      this.parseSteps += work.steps - before;
    }
  }

  private attempt(compute: () => unknown, note: (outcome: Outcome) => void): unknown {
    const before = this.work.steps;
    try {
      const value = compute();
      note({ steps: this.work.steps - before, result: { value } });
      return value;
    } catch (error) {
      note({ steps: this.work.steps - before, result: this.work.isOver ? undefined : { error } });
      throw error;
    }
  }
}
