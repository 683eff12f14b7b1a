// The interfaces through which logins, ACLs and rules work together.

import type { Client, Message, Subscription } from '../api.js';
import type { Dialect, Use } from '../names/dialects.js';
import type { Watched } from '../support/reloading.js';
import type { Memberships } from './identity.js';
import type { Row, SubscriptionLookup } from './subscriptions/table.js';

export interface Decision {
  readonly allow: boolean;
  /** Names the rule, such as `acl.conf:12`. */
  readonly rule: string;
  /** True for a denial that comes from the lack of a grant, and not from a deny rule. */
  readonly isDefault?: boolean;
}

/** Undefined passes the question on to the next source. */
export type Answer = Decision | undefined | Promise<Decision | undefined>;

export type Publication = Pick<Message, 'topic' | 'qos' | 'retain'>;

/** A message or a subscription. */
export type Subject = Publication | Subscription;

/** The decisions of one ACL source about one client. */
export interface ClientAcl {
  /** Names the source in a denial that no rule caused. */
  readonly name: string;
  /**
   * True for a webhook, the only source that may answer with a promise. Most back ends deny whatever they do not know,
   * so it is not asked about names that need no grant.
   */
  readonly isRemote?: boolean;
  publish(message: Publication): Answer;
  deliver(message: Publication): Answer;
  subscribe(subscription: Subscription): Answer;
  /** What a denial should add when no source has a grant for the topic, such as a claim that is missing. */
  explainNoGrant?(use: Use, topic: string): string[];
}

export interface AclSource {
  readonly file?: Watched;
  readonly memberships?: Memberships;
  /** Whether it decides about a delivery by the subscription that brought it. */
  readonly needsSubscriptions?: boolean;
  /** `dialect` says how to read the names in the source's own rules. */
  forClient(client: Client, dialect: Dialect, subscriptions: SubscriptionLookup): ClientAcl;
}

/** What a login may bring along. It is consulted before every other source. */
export interface OwnRights {
  readonly isSuperuser?: boolean | undefined;
  readonly acl?: AclSource | undefined;
  /** EMQX's `client_attrs`, for placeholders. */
  readonly attributes?: ReadonlyMap<string, string> | undefined;
}

/** An ACL handler, as the rules consult it about the names that they give. */
export interface AclCheck {
  readonly sources: readonly AclSource[];
  readonly files: readonly Watched[];
  /** Why the subject may not have this name at the broker, if an explicit deny says so. */
  objectionTo(client: Client, use: Use, subject: Subject & { readonly will?: boolean }): string | undefined;
  /** Why the shared subscription in `row` may not bring the device messages under this filter, if it may not. */
  objectionToShared(
    client: Client,
    subscription: Subscription,
    row: Row,
  ): string | undefined | Promise<string | undefined>;
}
