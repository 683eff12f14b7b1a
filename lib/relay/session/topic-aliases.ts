import { CloseError, type Side } from '../../hooks/close-reason.js';
import { Reason } from '../../wire/reason-codes.js';

/** Limits the total length of the aliased topics in one direction. MQTT itself limits the aliases to 65,535. */
const MAX_CHARACTERS = 4 * 1024 * 1024;

/** The memory of one alias, without its topics. */
const BYTES_PER_ALIAS = 128;
/**
 * Used if the receiver states no Topic Alias Maximum. MQTT defines that as 0, but some receivers accept aliases anyway.
 */
const ASSUMED_MAXIMUM = 256;

interface Alias {
  /** The topic that the sender assigned to the alias. */
  senderTopic: string;
  /** The topic that the receiver has for the alias. It differs from the sender's after a denial or a rewrite. */
  receiverTopic: string;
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
  checkMaximum(number: number, maximum = ASSUMED_MAXIMUM): void {
    if (number <= maximum) return;
    const message = `the ${this.sender} used the topic alias ${number}, and the maximum is ${maximum}`;
    throw new CloseError('protocol-error', this.sender, message, Reason.topicAliasInvalid);
  }

  /** Returns the message's topic. A packet with both a topic and an alias also defines the alias. */
  resolve(number: number, topic: string): string {
    const alias = this.aliases.get(number);
    if (topic !== '') {
      if (alias) this.assign(alias, 'senderTopic', topic);
      else
        this.aliases.set(number, this.assign({ senderTopic: '', receiverTopic: '' }, 'senderTopic', topic));
      return topic;
    }
    if (alias) return alias.senderTopic;
    const message = `the ${this.sender} used the topic alias ${number} without defining it`;
    throw new CloseError('protocol-error', this.sender, message, Reason.topicAliasInvalid);
  }

  receiverHasTopic(number: number, topic: string): boolean {
    return this.aliases.get(number)?.receiverTopic === topic;
  }

  setReceiverTopic(number: number, topic: string): void {
    const alias = this.aliases.get(number);
    if (alias) this.assign(alias, 'receiverTopic', topic);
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
