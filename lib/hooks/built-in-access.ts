// Internal interfaces between the relay and the built-in handlers, which are not part of the public API. They are
// extra properties on the Client and Message objects. Each is optional, because a test may call a handler with a
// plain object as its client or message.

import type { TokenBucket } from '../queue/token-bucket.js';
import type {
  AuditedAction,
  Client,
  Denial,
  Message,
  Subscription,
  Observers,
  WouldDeny,
} from './handler.js';

/** What one filter of a SUBSCRIBE or an UNSUBSCRIBE will change in the subscription table, if the broker agrees. */
export interface SubscriptionChange {
  /** If true and a gate denies the SUBSCRIBE, the relay also removes the existing subscription at the broker. */
  readonly removesIfDenied?: boolean;
  /** Called when the filter has passed every gate. `brokerFilter` is the filter as it is sent to the broker. */
  forwarded(brokerFilter: string): void;
  /** Called when the broker's SUBACK or UNSUBACK reports success. */
  succeeded(): void;
  /** Called when a gate denies the filter, or the broker refuses it. */
  failed(): void;
}

/** A client's subscription table, as the relay sees it. */
export interface SubscriptionTracker {
  /** An estimate of the memory that the table uses. */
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

/** Who a client is, as the built-in logins and ACLs have established it. */
export type Identity = Pick<Client, 'authMethod' | 'claims' | 'roles'>;

export const NO_IDENTITY: Identity = {
  authMethod: undefined,
  claims: Object.freeze({}),
  roles: Object.freeze([]),
};

export function setIdentity(client: Client & { identity?: Identity }, identity: Identity): void {
  client.identity = identity;
}

type RateLimitedClient = Client & { userRate?: TokenBucket | undefined };

/** The publish rate limit that the client shares with the other connections of its user. */
export function userRateOf(client: RateLimitedClient): TokenBucket | undefined {
  return client.userRate;
}

export function setUserRate(client: RateLimitedClient, rate: TokenBucket): void {
  client.userRate = rate;
}

/** Receives the time that the broker took to answer a request. */
export interface AckTimes {
  observe(milliseconds: number): void;
}

/** What the rules did to a message or a subscription. The relay reports it with the packet. */
export interface RuleNotes {
  /** The labels of the rules that changed it, separated by semicolons. */
  rewrittenBy?: string;
  /** Why a rule sent the message to its `otherwise` topic. */
  diversion?: { readonly handler: string; readonly kind: 'diverted'; readonly reason: string };
}

export function ruleNotesOf(
  subject: (Message | Subscription) & { readonly ruleNotes?: RuleNotes },
): RuleNotes | undefined {
  return subject.ruleNotes;
}

/** The client's session at the broker. */
export interface BrokerSession {
  /** Starts timing the broker's answers, one request at a time. */
  sampleAcks(times: AckTimes): void;
  /** When the request that is being timed was sent, by `performance.now()`. */
  readonly unacknowledgedSince: number | undefined;
  /** Whether the broker keeps the session after this connection ends. */
  readonly isPersistent: boolean;
  /**
   * Sends the broker an UNSUBSCRIBE that the client does not see. `onAnswer` is called when the UNSUBACK arrives, and
   * never if the connection closes first.
   */
  unsubscribe(brokerFilter: string, denial: Denial, onAnswer: () => void): void;
}

export function brokerSessionOf(
  client: Client & { readonly brokerSession?: BrokerSession },
): BrokerSession | undefined {
  return client.brokerSession;
}

/**
 * A `packet` observer that wants the packets of only some clients. If no observer wants a client, the relay makes no
 * events for it. The observer must still filter, because it is also called for the clients that others want.
 */
export type SelectiveObserver = Observers['packet'] & {
  /** `client` is undefined until the broker has accepted it, since its id may be assigned only then. */
  readonly wants?: (client: Client | undefined) => boolean;
};

/** What has passed through a connection so far, whatever the outcome of each packet. */
export interface ConnectionStats {
  /** The time since the connection was opened. */
  readonly durationMs: number;
  readonly uplinkMessages: number;
  readonly uplinkBytes: number;
  readonly downlinkMessages: number;
  readonly downlinkBytes: number;
}

export function statsOf(client: Client & { readonly stats?: ConnectionStats }): ConnectionStats | undefined {
  return client.stats;
}

/** A large message that is streamed: the gates check its first bytes while the remainder is still arriving. */
export interface MessageStream {
  /** Calls `listener` when the whole message has been forwarded, or once it is certain that it will not be. */
  onEnd(listener: () => void): void;
  /** Closes the connection, so that the receiver never gets the whole message. */
  abort(reason: string): void;
}

export function streamOf(message: Message & { readonly stream?: MessageStream }): MessageStream | undefined {
  return message.stream;
}

/**
 * What audit-only checks would have denied, for the packets of one client that the gates are processing. The key is
 * the packet's action. Each note is moved to its packet's event when that is reported.
 */
export type AuditNotes = Partial<
  Record<AuditedAction, { readonly wouldDeny: WouldDeny | undefined } | undefined>
>;

export type AuditedClient = Client & { auditNotes?: AuditNotes | undefined };
