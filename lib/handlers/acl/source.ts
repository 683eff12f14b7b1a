import type { Client, Message, Subscription } from '../../api.js';
import type { Dialect } from '../../names/dialects.js';
import type { Reloadable, Watched } from '../../support/reloading.js';
import type { Check } from '../audit.js';
import type { Subscriptions } from '../subscriptions/subscriptions.js';

export interface Decision {
  readonly allow: boolean;
  /** Names the rule, such as `acl.conf:12`. */
  readonly rule: string;
  /** Set on a denial that no rule states, and that only stands for the lack of a grant. */
  readonly isDefault?: boolean;
}

/** Undefined passes the question on to the next source. */
export type Answer = Decision | undefined | Promise<Decision | undefined>;

export type Publication = Pick<Message, 'topic' | 'qos' | 'retain'>;

/** What one source has to say about one client. */
export interface ClientAcl {
  /** The source, for a denial that no rule gave. */
  readonly name: string;
  /** A back end denies all that it does not know, so none of its denials is explicit. Only its answers may be late. */
  readonly isRemote?: boolean;
  publish(message: Publication): Answer;
  deliver(message: Publication): Answer;
  subscribe(subscription: Subscription): Answer;
}

export interface AclSource {
  readonly file?: Watched;
  /** Whether it decides about a delivery by the subscription that brought it. */
  readonly needsSubscriptions?: boolean;
  /** `dialect` says how to read the names in the source's own rules. */
  forClient(client: Client, dialect: Dialect, subscriptions: Subscriptions): ClientAcl;
}

export const SOURCES = Symbol('ACL sources');

/** A handler that denies what its source does not allow. `firstAcl` joins several. */
export interface AclHandler extends Check, Reloadable {
  readonly [SOURCES]: readonly AclSource[];
}
