import { type Client, maskTokens, type Message, type Subscription } from '../../api.js';
import { CostMeter } from '../../payload/cost-meter.js';
import { rolesOf } from '../../policy/identity.js';
import type { OriginalEscapes } from '../cel/json-reader.js';
import { timestampAt } from '../cel/time.js';
import { CelMap, type Time, type Value } from '../cel/values.js';
import { isLossless } from './payload-forms.js';
import { PayloadReader, type CacheableTask } from './payload-reader.js';
import { RuleEvaluationError } from '../evaluation-error.js';

/**
 * Caches each client's `client` variable. Masking tokens takes time in proportion to the length of the names, which the
 * device chooses, so it is not repeated for each message.
 */
const clientVariables = new WeakMap<Client, { inputs: readonly unknown[]; fields: Value }>();

/** Converts plain objects to CEL maps, recursively. Anything else in `input` must already be a valid CEL value. */
function toCelValue(input: unknown, work: CostMeter): Value {
  if (typeof input !== 'object' || input === null || input instanceof Uint8Array) return input as Value;
  if (Array.isArray(input)) return input.map((item) => toCelValue(item, work));
  const entries = Object.entries(input).filter(([, value]) => value !== undefined);
  return new CelMap(
    entries.map(([key]) => key),
    entries.map(([, value]) => toCelValue(value, work)),
    work,
  );
}

/**
 * The `client` variable. Its identity can be read only by name, so that a rule that copies the whole of `client` into a
 * message does not publish the claims. That also spares converting them for rules that do not use them.
 */
class ClientMap extends CelMap {
  private readonly converted = new Map<string, Value>();

  constructor(
    fields: Record<string, Value>,
    private readonly identity: Record<string, unknown>,
  ) {
    super(Object.keys(fields), Object.values(fields), new CostMeter());
  }

  override get(key: string, work: CostMeter): Value | undefined {
    const value = super.get(key, work);
    if (value !== undefined || !Object.hasOwn(this.identity, key)) return value;
    if (!this.converted.has(key)) this.converted.set(key, toCelValue(this.identity[key], work));
    return this.converted.get(key);
  }
}

/**
 * The variables that expressions and schemas can read while one packet goes through the rules. Each is computed only
 * when it is used, and the payload is parsed at most once in each form.
 */
export class EvaluationContext {
  #work: CostMeter | undefined;
  #reader: PayloadReader | undefined;
  // Caches `levels`, because a loop may read it on every iteration and the device chooses the topic's length.
  #split: { topic: string | undefined; levels: string[] | undefined } | undefined;
  readonly #isDelivery: boolean;
  readonly #client: Client;
  readonly #subject: Message | Subscription | undefined;
  /** The topic or filter as the broker interprets it, after the renames of the rules so far. */
  topic: string | undefined;

  constructor(client: Client, subject: Message | Subscription | undefined, isDelivery = false) {
    this.#isDelivery = isDelivery;
    this.#client = client;
    this.#subject = subject;
    this.topic = subject?.topic;
  }

  /** The step counter. All rules share one limit for a message. */
  get work(): CostMeter {
    return (this.#work ??= new CostMeter(RuleEvaluationError));
  }

  get client(): Value {
    const {
      id,
      assignedId = id,
      username,
      address,
      transport,
      protocolVersion,
      authMethod,
      claims,
    } = this.#client;
    const roles = rolesOf(this.#client);
    const inputs = [assignedId, username, claims, roles];
    const cached = clientVariables.get(this.#client);
    if (cached?.inputs.every((input, index) => input === inputs[index])) return cached.fields;
    // A rule may copy these into a message, and some devices send their token as their name.
    const fields = new ClientMap(
      {
        id: maskTokens(assignedId),
        username: maskTokens(username) ?? null,
        address,
        transport,
        protocolVersion: BigInt(protocolVersion),
      },
      { authMethod: authMethod ?? null, claims, roles },
    );
    clientVariables.set(this.#client, { inputs, fields });
    return fields;
  }

  get levels(): string[] | undefined {
    const { topic } = this;
    if (this.#split?.topic !== topic) this.#split = { topic, levels: topic?.split('/') };
    return this.#split?.levels;
  }

  get qos(): bigint {
    return BigInt(this.#subject?.qos ?? 0);
  }

  get size(): bigint {
    // A message that was built by hand, as in a user's test, may have no `payloadSize`.
    const message: Partial<Message> = this.#message;
    return BigInt(message.payloadSize ?? this.#message.payload.length);
  }

  get retain(): boolean {
    return this.#message.retain;
  }

  get will(): boolean {
    return this.#message.will;
  }

  get properties(): Value {
    return toCelValue({ userProperties: {}, ...this.#message.properties }, this.work);
  }

  get now(): Time {
    return timestampAt(Date.now());
  }

  get payload(): Value {
    return this.#currentReader().as('payload');
  }

  get originalEscapes(): OriginalEscapes | undefined {
    return this.#reader?.bytes === this.#message.payload ? this.#reader.originalEscapes : undefined;
  }

  get text(): string {
    return this.#currentReader().as('text');
  }

  /**
   * Like `text`, but throws if the payload is not valid UTF-8. Expressions that build a payload or a property use this.
   */
  get losslessText(): string {
    const { text } = this;
    this.work.spend(text.length >> 3);
    if (!isLossless(text, this.#message.payload))
      throw new RuleEvaluationError('the payload is not UTF-8, so its text would lose bytes');
    return text;
  }

  /** The payload as `JSON.parse` gives it, for schemas. */
  get plainPayload(): unknown {
    return this.#currentReader().as('plain');
  }

  /** Calls `compute`. For a delivery, the result may be cached and reused for the message's other subscribers. */
  once<Result>(task: CacheableTask, compute: (context: EvaluationContext) => Result): Result {
    return this.#isDelivery
      ? (this.#currentReader().once(task, this.topic, () => compute(this)) as Result)
      : compute(this);
  }

  /** The cast is safe, because a rule that uses a message's variables on another kind of packet fails to load. */
  get #message(): Message {
    return this.#subject as Message;
  }

  #currentReader(): PayloadReader {
    const bytes = this.#message.payload;
    if (this.#reader?.bytes !== bytes) this.#reader = new PayloadReader(bytes, this.work, this.#isDelivery);
    return this.#reader;
  }
}
