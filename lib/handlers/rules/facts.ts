import { type Client, maskTokens, type Message, type Subscription } from '../../api.js';
import { exactly, readPayload } from './payload.js';

/** The variables of expressions. Each is worked out only if it is used, and a payload is parsed once. */
export class Facts {
  #parsed: { bytes: Buffer; value: unknown; exact?: unknown } | undefined;
  readonly #client: Client;
  readonly #subject: Message | Subscription | undefined;
  /** The subject's, as the broker reads it. */
  topic: string | undefined;

  constructor(client: Client, subject: Message | Subscription | undefined) {
    this.#client = client;
    this.#subject = subject;
    this.topic = subject?.topic;
  }

  get client(): object {
    const { id, assignedId = id, username, address, transport, protocolVersion } = this.#client;
    // A rule may copy these into a message, and some devices send their token as their name.
    return {
      id: maskTokens(assignedId),
      username: maskTokens(username) ?? null,
      address,
      transport,
      protocolVersion: BigInt(protocolVersion),
    };
  }

  get levels(): string[] | undefined {
    return this.topic?.split('/');
  }

  get qos(): bigint {
    return BigInt(this.#subject?.qos ?? 0);
  }

  get size(): bigint {
    return BigInt(this.#message.payload.length);
  }

  get retain(): boolean {
    return this.#message.retain;
  }

  get will(): boolean {
    return this.#message.will;
  }

  get properties(): object {
    return { userProperties: {}, ...this.#message.properties };
  }

  get now(): Date {
    return new Date();
  }

  get payload(): unknown {
    const parsed = this.#parse();
    return (parsed.exact ??= exactly(parsed.value, parsed.bytes));
  }

  /** The payload for a schema, which knows only JSON's own numbers. */
  get plainPayload(): unknown {
    return this.#parse().value;
  }

  /** A rule is refused at load if it uses a message's variables on anything else. */
  get #message(): Message {
    return this.#subject as Message;
  }

  #parse(): { bytes: Buffer; value: unknown; exact?: unknown } {
    const bytes = this.#message.payload;
    if (this.#parsed?.bytes !== bytes) this.#parsed = { bytes, value: readPayload(bytes) };
    return this.#parsed;
  }
}
