import type { Work } from '../../payload/work.js';
import { type Spellings, spellingsIn } from '../cel/json-reader.js';
import { type Outcome, Outcomes, replay } from './result-cache.js';
import { asPlain, asText, asValue, MAX_PAYLOAD_SIZE } from './payload-forms.js';

const FORMS = { plain: asPlain, payload: asValue, text: asText };
type Form = keyof typeof FORMS;

/** Something to work out from a payload: an expression or a schema. */
export interface Task {
  /** The forms of the payload that it reads. */
  readonly reads: readonly Form[];
  readonly readsTopic: boolean;
}

const MAX_KEPT_TEXT = 1024;

function isSmall(value: unknown): boolean {
  return typeof value === 'string' ? value.length <= MAX_KEPT_TEXT : typeof value !== 'object';
}

/** One payload on one way through the rules. Each form is made once, and a delivery's only once for all subscribers. */
export class Reading {
  private readonly parsed: Record<Form, unknown> = { plain: undefined, payload: undefined, text: undefined };
  private readonly outcomes: Outcomes | undefined;
  private parseSteps = 0;
  private credit = 0;

  constructor(
    readonly bytes: Buffer,
    private readonly work: Work,
    isDelivery: boolean,
  ) {
    this.outcomes = isDelivery && bytes.length <= MAX_PAYLOAD_SIZE ? new Outcomes(bytes) : undefined;
  }

  /** Undefined unless a rule has had the payload parsed. */
  get spellings(): Spellings | undefined {
    return spellingsIn(this.parsed.payload);
  }

  as<Name extends Form>(form: Name): ReturnType<(typeof FORMS)[Name]> {
    let value: unknown = this.parsed[form];
    if (value === undefined) this.parsed[form] = value = this.parse(FORMS[form]);
    return value as ReturnType<(typeof FORMS)[Name]>;
  }

  /** `compute` must depend on nothing but what the task says that it reads. */
  once(task: Task, subjectTopic: string | undefined, compute: () => unknown): unknown {
    if (!this.outcomes) return compute();
    const topic = task.readsTopic ? subjectTopic : undefined;
    const known = this.outcomes.find(task);
    if (known && known.topic === topic) {
      // The parse is charged apart, since only the first rule that needs it pays.
      for (const form of task.reads) this.as(form);
      const result = replay(known, this.work);
      if (result) return result.value;
    }
    const { parseSteps } = this;
    return this.attempt(compute, ({ steps, result }) => {
      if (
        task.reads.some((form) => this.parsed[form] === undefined) ||
        (result && 'value' in result && !isSmall(result.value))
      )
        return;
      this.outcomes?.keep(task, { steps: steps - (this.parseSteps - parseSteps), result, topic });
    });
  }

  /** However many forms the rules read, they pay for the dearest alone, as if there were one parse. */
  private parse(task: (bytes: Buffer, work: Work) => unknown): unknown {
    const { work } = this;
    const before = work.steps;
    if (!work.isOver) work.steps -= this.credit;
    const start = work.steps;
    try {
      const value = this.shared(task);
      this.credit = Math.max(this.credit, work.steps - start);
      return value;
    } catch (error) {
      // It is tried again by each rule that asks, so it earns nothing.
      work.steps += before - start;
      throw error;
    } finally {
      work.steps = Math.max(work.steps, before);
      this.parseSteps += work.steps - before;
    }
  }

  private shared(task: (bytes: Buffer, work: Work) => unknown): unknown {
    const { outcomes, work, bytes } = this;
    if (!outcomes) return task(bytes, work);
    const known = outcomes.find(task);
    const result = known && replay(known, work);
    if (result) return result.value;
    return this.attempt(
      () => task(bytes, work),
      (outcome) => {
        // Bytes that are no text stand for themselves, and their buffer is not ours to keep.
        if (!(outcome.result && 'value' in outcome.result && outcome.result.value === bytes))
          outcomes.keep(task, outcome);
      },
    );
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
