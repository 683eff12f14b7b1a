import type { CostMeter } from '../../payload/cost-meter.js';
import { type OriginalEscapes, originalEscapesIn } from '../cel/json-reader.js';
import { type MeasuredResult, ResultCache, replay } from './result-cache.js';
import { asPlain, asText, asValue, MAX_PAYLOAD_SIZE } from './payload-forms.js';

const FORMS = { plain: asPlain, payload: asValue, text: asText };
type Form = keyof typeof FORMS;

/** An expression or a schema whose result depends only on the payload and perhaps the topic, and so can be cached. */
export interface CacheableTask {
  /** The forms of the payload that it reads. */
  readonly reads: readonly Form[];
  readonly readsTopic: boolean;
}

/** A task's result is cached only if it is a primitive value, and a string only up to this length. */
const MAX_CACHED_TEXT = 1024;

function isSmall(value: unknown): boolean {
  return typeof value === 'string' ? value.length <= MAX_CACHED_TEXT : typeof value !== 'object';
}

/**
 * Parses one payload for one pass through the rules. Each form is parsed at most once. For deliveries, the parsed forms
 * and the results of tasks are also shared between subscribers, through `ResultCache`.
 */
export class PayloadReader {
  private readonly parsed: Record<Form, unknown> = { plain: undefined, payload: undefined, text: undefined };
  private readonly cache: ResultCache | undefined;
  /** The steps that have been charged for parsing so far. */
  private parseSteps = 0;
  /**
   * The cost of the most expensive parse so far. Parsing another form is charged only for what it costs beyond that.
   */
  private largestParseSteps = 0;

  constructor(
    readonly bytes: Buffer,
    private readonly work: CostMeter,
    isDelivery: boolean,
  ) {
    this.cache = isDelivery && bytes.length <= MAX_PAYLOAD_SIZE ? new ResultCache(bytes) : undefined;
  }

  /** Undefined unless an expression has read `payload`. */
  get originalEscapes(): OriginalEscapes | undefined {
    return originalEscapesIn(this.parsed.payload);
  }

  as<Name extends Form>(form: Name): ReturnType<(typeof FORMS)[Name]> {
    let value: unknown = this.parsed[form];
    if (value === undefined) this.parsed[form] = value = this.parse(FORMS[form]);
    return value as ReturnType<(typeof FORMS)[Name]>;
  }

  /** Returns the cached result of the task, or else calls `compute`, which must read only what the task declares. */
  once(task: CacheableTask, subjectTopic: string | undefined, compute: () => unknown): unknown {
    if (!this.cache) return compute();
    const topic = task.readsTopic ? subjectTopic : undefined;
    const cached = this.cache.get(task);
    if (cached && cached.topic === topic) {
      // The cached steps leave out parsing, because only the first rule that needs a form pays for it.
      for (const form of task.reads) this.as(form);
      const result = replay(cached, this.work);
      if (result) return result.value;
    }
    const { parseSteps } = this;
    return this.measure(compute, ({ steps, result }) => {
      if (
        task.reads.some((form) => this.parsed[form] === undefined) ||
        (result && 'value' in result && !isSmall(result.value))
      )
        return;
      this.cache?.set(task, { steps: steps - (this.parseSteps - parseSteps), result, topic });
    });
  }

  /** Parses one form. However many forms the rules read, the total charge is that of the most expensive one. */
  private parse(parser: (bytes: Buffer, work: CostMeter) => unknown): unknown {
    const { work } = this;
    const before = work.steps;
    if (!work.isOver) work.steps -= this.largestParseSteps;
    const start = work.steps;
    try {
      const value = this.parseOrReuse(parser);
      this.largestParseSteps = Math.max(this.largestParseSteps, work.steps - start);
      return value;
    } catch (error) {
      // A failed parse is repeated by each rule that needs it, so it is charged in full.
      work.steps += before - start;
      throw error;
    } finally {
      work.steps = Math.max(work.steps, before);
      this.parseSteps += work.steps - before;
    }
  }

  private parseOrReuse(parser: (bytes: Buffer, work: CostMeter) => unknown): unknown {
    const { cache, work, bytes } = this;
    if (!cache) return parser(bytes, work);
    const cached = cache.get(parser);
    const result = cached && replay(cached, work);
    if (result) return result.value;
    return this.measure(
      () => parser(bytes, work),
      (measured) => {
        // A payload that is not UTF-8 parses to its own buffer. That buffer belongs to the connection, so it is not
        // cached.
        if (!(measured.result && 'value' in measured.result && measured.result.value === bytes))
          cache.set(parser, measured);
      },
    );
  }

  /** Calls `compute`, and passes its result or error, with the steps that it took, to `record`. */
  private measure(compute: () => unknown, record: (measured: MeasuredResult) => void): unknown {
    const before = this.work.steps;
    try {
      const value = compute();
      record({ steps: this.work.steps - before, result: { value } });
      return value;
    } catch (error) {
      record({ steps: this.work.steps - before, result: this.work.isOver ? undefined : { error } });
      throw error;
    }
  }
}
