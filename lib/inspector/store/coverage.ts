import type { Message } from '../analysis/model/message.js';

/**
 * What the recorded traffic is known to lack, beyond the packets that have left the history. Live traffic lacks
 * nothing. A capture may, and `why` must then answer `unknown` rather than explain an absence.
 */
export class Coverage {
  /** Whether the program that captured the traffic missed some of it. */
  hasGaps = false;
  /** Sentences that say what a saved capture leaves out. Undefined if it leaves out nothing. */
  leftOut: string | undefined;
  /** Whether the records of connections and sessions are right, although packets may be left out. */
  hasSessions = true;
  /** Whether those records include every client, and not only those that a filter chose. */
  hasAllClients = true;
  /**
   * The ids of the messages that are the last on their topic, and of which no delivery is left out. Undefined if that
   * holds for every topic.
   */
  completeMessages: Set<number> | undefined;

  /** Whether a question about a client can be answered. `isFound` says whether the client has a record. */
  coversClient(isFound: boolean): boolean {
    return this.hasSessions && (isFound || this.hasAllClients);
  }

  /** Whether a question about a topic can be answered, given the last message that was found on it. */
  coversTopic(message: Message | undefined): boolean {
    return this.coversClient(false) && (this.completeMessages?.has(message?.id ?? NaN) ?? true);
  }
}
