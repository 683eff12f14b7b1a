import { CloseError, type Side } from '../../hooks/close-reason.js';
import { Reason } from '../../wire/reason-codes.js';

/** For all the topics that one direction's aliases stand for. The aliases themselves end at 65,535. */
const MAX_CHARACTERS = 4 * 1024 * 1024;

/** The memory of one alias, without its topics. */
const BYTES_PER_ALIAS = 128;
/** For a receiver that states no Topic Alias Maximum. That means 0, but some accept aliases all the same. */
const ASSUMED_MAXIMUM = 256;

interface Alias {
  /** What the sender means by it. */
  sent: string;
  /** What the receiver takes it to mean. After a denial or a rewrite, that is something else. */
  known: string;
}

/** The topic aliases of one direction. */
export class TopicAliases {
  private readonly aliases = new Map<number, Alias>();
  private characters = 0;

  constructor(private readonly sender: Side) {}

  get retainedBytes(): number {
    return this.aliases.size * BYTES_PER_ALIAS + 2 * this.characters;
  }

  /** The receiver never sees a denied message, so the proxy enforces its Topic Alias Maximum for it (MQTT-3.3.2-9). */
  checkWithheld(number: number, maximum = ASSUMED_MAXIMUM): void {
    if (number <= maximum) return;
    const message = `the ${this.sender} used the topic alias ${number}, and the maximum is ${maximum}`;
    throw new CloseError('protocol-error', this.sender, message, Reason.topicAliasInvalid);
  }

  /** The topic that the sender means. A packet with both a topic and an alias defines the alias. */
  resolve(number: number, topic: string): string {
    const alias = this.aliases.get(number);
    if (topic !== '') {
      if (alias) this.assign(alias, 'sent', topic);
      else this.aliases.set(number, this.assign({ sent: '', known: '' }, 'sent', topic));
      return topic;
    }
    if (alias) return alias.sent;
    const message = `the ${this.sender} used the topic alias ${number} without defining it`;
    throw new CloseError('protocol-error', this.sender, message, Reason.topicAliasInvalid);
  }

  receiverKnows(number: number, topic: string): boolean {
    return this.aliases.get(number)?.known === topic;
  }

  receiverLearns(number: number, topic: string): void {
    const alias = this.aliases.get(number);
    if (alias) this.assign(alias, 'known', topic);
  }

  private assign(alias: Alias, side: keyof Alias, topic: string): Alias {
    this.characters += topic.length - alias[side].length;
    alias[side] = topic;
    if (this.characters <= MAX_CHARACTERS) return alias;
    throw new CloseError(
      'limit-exceeded',
      this.sender,
      `the ${this.sender}'s topic aliases take more than 4 MiB`,
    );
  }
}
