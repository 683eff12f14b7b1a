// What the model knows of one client's session: its subscriptions, and the messages that are on their way to it.

import { labelOf } from './messages.js';
import { matches } from './promised.js';

/** A subscription as it is written in a SUBSCRIBE. */
export function nameOf({ filter, share }) {
  return share === undefined ? filter : `$share/${share}/${filter}`;
}

export class Session {
  /** The current connection. It is undefined while the client is offline. */
  connection;
  /** How many of its connections the broker has accepted. */
  visits = 0;
  /** True during the step in which its connection closes. It may or may not get that step's messages. */
  isLeaving = false;
  /** The subscriptions that the client asked for, by name. Each has `heldAs`, its name at the broker. */
  asked = new Map();
  /** The subscriptions that the broker holds, by name. */
  held = new Map();
  /** The names of those that the broker kept when the client subscribed again under another name, after a reload. */
  leftOver = new Set();
  /** The filters that the proxy has unsubscribed it from. */
  withdrawn = new Set();
  /** The subscription that was refused in this step, if one was. */
  refused;
  /** The broker's name for the subscription that the client unsubscribed from in this step, if it did. */
  unsubscribed;
  /** Every filter that the session has been granted. */
  formerFilters = new Set();
  /** Whether it has ever had a shared subscription. */
  hasShared = false;
  /** The messages that the broker must send it, each with the session's filters at that time. */
  due = [];
  /** The messages that the broker may send it. */
  possible = [];
  /** The topic prefix of its latest connection. */
  prefix;

  /** `client` is one of a world's clients, and `index` is its place among them. */
  constructor(client, index) {
    Object.assign(this, client, { index });
  }

  get filters() {
    return [...this.asked.values()].map(({ filter }) => filter);
  }

  /** Under another prefix, the client can no longer name the subscriptions that the broker has kept for it. */
  usePrefix(prefix) {
    if (prefix === this.prefix) return;
    this.prefix = prefix;
    for (const heldName of this.held.keys()) this.leftOver.add(heldName);
    this.asked.clear();
  }

  add(asked, held) {
    const earlier = this.asked.get(nameOf(asked));
    if (earlier && earlier.heldAs !== nameOf(held)) this.leftOver.add(earlier.heldAs);
    this.asked.set(nameOf(asked), { ...asked, heldAs: nameOf(held) });
    this.held.set(nameOf(held), held);
    this.formerFilters.add(asked.filter);
    this.hasShared ||= held.share !== undefined;
  }

  /** The broker's subscription stays while another of the client's still needs it. */
  remove(asked) {
    this.asked.delete(nameOf(asked));
    this.unsubscribed = asked.heldAs;
    const isNeeded = this.askedFor(asked.heldAs).length > 0 || this.leftOver.has(asked.heldAs);
    if (!isNeeded) this.held.delete(asked.heldAs);
  }

  /**
   * The proxy has ended a subscription. What was queued for that one alone is no longer owed, and must be withheld if a
   * rule denies the subscription. A shared one that is only not readable in full may still deliver its readable part.
   */
  withdraw(heldName, isDenied) {
    for (const asked of this.askedFor(heldName)) this.asked.delete(nameOf(asked));
    const { filter } = this.held.get(heldName);
    this.withdrawn.add(filter);
    this.held.delete(heldName);
    this.due = this.due
      .filter(({ message }) => this.heldMatching(message).length > 0)
      .map(({ message }) => ({ message, filters: this.filters }));
    const isWithheld = (message) => matches(filter, message.topic) && this.heldMatching(message).length === 0;
    if (isDenied) this.possible = this.possible.filter((message) => !isWithheld(message));
  }

  askedFor(heldName) {
    return [...this.asked.values()].filter(({ heldAs }) => heldAs === heldName);
  }

  heldMatching({ topic }) {
    return [...this.held.values()].filter(({ filter }) => matches(filter, topic));
  }

  owe(message) {
    this.due.push({ message, filters: this.filters });
    this.possible.push(message);
  }

  /** The label under which it may get a message, or undefined if the message must be withheld. */
  allowedLabel(promised, message) {
    // The ACL webhook may be asked about more than the current filters: about former ones, since their messages may
    // still be queued; about guesses, for a resumed session; and about the other names of a shared subscription.
    const { readable = [] } = promised.webhook ?? {};
    const guesses = this.isPersistent ? readable.filter((filter) => filter.endsWith('#')) : [];
    const filters = [...this.formerFilters, ...(this.hasShared ? readable : guesses)];
    const delivered = promised.delivered(this, message, filters);
    return delivered && labelOf(delivered);
  }

  goOffline() {
    this.connection = undefined;
    this.isLeaving = false;
    if (this.isPersistent) return;
    for (const known of [this.asked, this.held, this.leftOver, this.withdrawn, this.formerFilters])
      known.clear();
    this.due = [];
    this.possible = [];
  }
}
