import { type Client, maskTokens, type Message, type Subscription } from '../../api.js';
import { Work } from '../../payload/work.js';
import type { Spellings } from '../cel/json-reader.js';
import { timestampAt } from '../cel/time.js';
import { CelMap, type Time, type Value } from '../cel/values.js';
import { isFaithful } from './payload-forms.js';
import { Reading, type Task } from './payload-reader.js';
import { Unfit } from '../evaluation-error.js';

/** Masking takes as long as the names are, which a device chooses, so it is done once. */
const clients = new WeakMap<Client, { id: string; username: string | undefined; fields: Value }>();

/** `given` is made of objects, lists and values that CEL takes as they are. */
function valueOf(given: unknown, work: Work): Value {
  if (typeof given !== 'object' || given === null || Array.isArray(given) || given instanceof Uint8Array)
    return given as Value;
  const entries = Object.entries(given).filter(([, value]) => value !== undefined);
  return new CelMap(
    entries.map(([key]) => key),
    entries.map(([, value]) => valueOf(value, work)),
    work,
  );
}

/** The variables of expressions. Each is worked out only if it is used, and a payload is parsed once. */
export class Facts {
  #work: Work | undefined;
  #reading: Reading | undefined;
  // A loop may ask for it at each turn, and a device chooses its size.
  #split: { topic: string | undefined; levels: string[] | undefined } | undefined;
  readonly #isDelivery: boolean;
  readonly #client: Client;
  readonly #subject: Message | Subscription | undefined;
  /** The subject's, as the broker reads it. */
  topic: string | undefined;

  constructor(client: Client, subject: Message | Subscription | undefined, isDelivery = false) {
    this.#isDelivery = isDelivery;
    this.#client = client;
    this.#subject = subject;
    this.topic = subject?.topic;
  }

  /** All rules together have one limit for a message. */
  get work(): Work {
    return (this.#work ??= new Work(Unfit));
  }

  get client(): Value {
    const { id, assignedId = id, username, address, transport, protocolVersion } = this.#client;
    const known = clients.get(this.#client);
    if (known?.id === assignedId && known.username === username) return known.fields;
    // A rule may copy these into a message, and some devices send their token as their name.
    const fields = valueOf(
      {
        id: maskTokens(assignedId),
        username: maskTokens(username) ?? null,
        address,
        transport,
        protocolVersion: BigInt(protocolVersion),
      },
      new Work(),
    );
    clients.set(this.#client, { id: assignedId, username, fields });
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
    // A message that someone's test made has only its payload.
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
    return valueOf({ userProperties: {}, ...this.#message.properties }, this.work);
  }

  get now(): Time {
    return timestampAt(Date.now());
  }

  get payload(): Value {
    return this.#read().as('payload');
  }

  get spellings(): Spellings | undefined {
    return this.#reading?.bytes === this.#message.payload ? this.#reading.spellings : undefined;
  }

  get text(): string {
    return this.#read().as('text');
  }

  get faithfulText(): string {
    const { text } = this;
    this.work.spend(text.length >> 3);
    if (!isFaithful(text, this.#message.payload))
      throw new Unfit('the payload is not UTF-8, so its text would lose bytes');
    return text;
  }

  /** The payload for a schema, which knows only JSON's own numbers. */
  get plainPayload(): unknown {
    return this.#read().as('plain');
  }

  /** Works it out only once for all deliveries of a message. */
  once<Result>(task: Task, compute: (facts: Facts) => Result): Result {
    return this.#isDelivery
      ? (this.#read().once(task, this.topic, () => compute(this)) as Result)
      : compute(this);
  }

  /** A rule is refused at load if it uses a message's variables on anything else. */
  get #message(): Message {
    return this.#subject as Message;
  }

  #read(): Reading {
    const bytes = this.#message.payload;
    if (this.#reading?.bytes !== bytes) this.#reading = new Reading(bytes, this.work, this.#isDelivery);
    return this.#reading;
  }
}
