// What the built-in checks and the relay know of each other beyond the public API. A handler can also be called with
// a client or a message that a test made up, so each of these may be missing.

import type { AuditedAction, Client, Denial, Message, WouldDeny } from './handler.js';

/** What one filter of a SUBSCRIBE or an UNSUBSCRIBE will change in the subscription table, if the broker agrees. */
export interface SubscriptionChange {
  /** If true and a gate denies the SUBSCRIBE, the relay unsubscribes the session from that filter at the broker. */
  readonly removesIfDenied?: boolean;
  /** The filter passed every gate, and the broker gets it under this name. */
  forwarded(brokerFilter: string): void;
  /** The broker's SUBACK or UNSUBACK reported success. */
  succeeded(): void;
  /** A gate denied the filter, or the broker refused it. */
  failed(): void;
}

/** A client's subscription table, as the relay sees it. */
export interface SubscriptionTracker {
  readonly retainedBytes: number;
  /** Returns the changes that gates have proposed since the last call. */
  takeChanges(): readonly SubscriptionChange[];
}

type TrackedClient = Client & { subscriptionTracker?: SubscriptionTracker | undefined };

export function trackerOf(client: TrackedClient): SubscriptionTracker | undefined {
  return client.subscriptionTracker;
}

export function setTracker(client: TrackedClient, tracker: SubscriptionTracker): void {
  client.subscriptionTracker = tracker;
}

/** The client's session at the broker. */
export interface BrokerSession {
  /** Whether the broker keeps the session after this connection ends. */
  readonly isPersistent: boolean;
  /** Sends the broker an UNSUBSCRIBE that the client does not see. If the connection closes first, there is no answer. */
  unsubscribe(brokerFilter: string, denial: Denial, onAnswer: () => void): void;
}

export function brokerSessionOf(
  client: Client & { readonly brokerSession?: BrokerSession },
): BrokerSession | undefined {
  return client.brokerSession;
}

/** A large message that the gates check by its start, while the rest is still to come. */
export interface MessageStream {
  /** Calls `listener` when the message has passed, or when it is certain that it will not. */
  onEnd(listener: () => void): void;
  /** Closes the connection, so that the receiver never gets the whole message. */
  abort(reason: string): void;
}

export function streamOf(message: Message & { readonly stream?: MessageStream }): MessageStream | undefined {
  return message.stream;
}

/** What audits would deny of a client's packets that are with the gates, by the action that each packet stands for. */
export type AuditNotes = Partial<
  Record<AuditedAction, { readonly wouldDeny: WouldDeny | undefined } | undefined>
>;

export type AuditedClient = Client & { auditNotes?: AuditNotes | undefined };
