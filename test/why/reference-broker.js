// A reference broker, which gives the random histories their expected answers. It routes each message at
// once, as a real broker does, and shares no code with the inspector's model, which reasons after the fact.
// random-histories.js checks it against what Mosquitto really delivers.

/** Expiry and delay intervals in seconds: one that a test waits for, and one that never passes. */
export const SHORT = 1;
export const LONG = 3600;
/** The Maximum Packet Size of the clients that set one. */
export const MAX_PACKET_SIZE = 100;

function matches(filter, topic) {
  const pattern = filter
    .replace(/^\$share\/\w+\//, '')
    .replaceAll('+', '[^/]*')
    .replace('#', '.*');
  return new RegExp(`^${pattern}$`).test(topic);
}

const isShared = (filter) => filter.startsWith('$share/');
/** Every group but `g` has one member, so the broker has no choice to make. */
const hasManyMembers = (filter) => filter.startsWith('$share/g/');

export function retainedKey({ broker = 0, topic }) {
  return `${broker} ${topic}`;
}

/**
 * One tenant's brokers. A client is `{ id, terms, isConnected, session, … }`, where `terms` are its CONNECT
 * options. Each message gets `causes`, which maps a client id to the reasons why that client did not get it.
 */
export class ReferenceBroker {
  clients = new Map();
  /** Oldest first. It includes messages that never reached the broker. */
  messages = [];
  /** These two are keyed by the topic that the sender used. */
  last = new Map();
  unsentWills = new Map();
  unsentWillTopics = new Set();
  /** Keyed by `retainedKey`. */
  retained = new Map();
  /** The deliveries that must arrive before the next step, as `[client, message, isOptional]`. */
  due = [];
  /** The number of the current step of the history. */
  step = 0;

  constructor({ queuesQos0, closedTopic }) {
    Object.assign(this, { queuesQos0, closedTopic });
  }

  connect(id, terms) {
    const client = this.clients.get(id) ?? { id, refused: [], ends: [] };
    if (!this.clients.has(id))
      for (const message of this.messages) this.#addCause(message, client, 'no-filter');
    this.clients.set(id, client);
    const old = client.terms;
    if (old?.isHere && client.isConnected) client.lastEndHere = 'taken-over';
    let isWillDue = false;
    const held = client.isConnected ? [...client.session.filters.keys()] : [];
    if (client.isConnected) {
      client.ends.push('taken-over');
      client.isConnected = false;
      isWillDue = old.will?.delay === 0 && (terms.clean || old.expiry === 0);
      if (isWillDue) client.delayedWill = old.will;
      else if (old.will) this.#markWillUnsent(client, old.will);
      if (old.expiry === 0) this.#endSession(client);
    }
    if (terms.clean) this.#endSession(client);
    // Mosquitto may send the will on the connection that it is closing, so this delivery is optional.
    if (isWillDue)
      this.due.push([client, Object.assign(this.#fireWill(client), { isOfTakeover: true }), true]);
    else if (client.delayedWill) this.#markWillUnsent(client, client.delayedWill);
    const isPresent = client.session !== undefined;
    if (!isPresent) client.refused = [];
    client.takenOverFilters = isPresent ? [] : held;
    client.session ??= { filters: new Map(), queue: [], maybeQueued: [], unreleased: [] };
    Object.assign(client, {
      terms,
      isConnected: true,
      delayedWill: undefined,
      endedFilters: [],
      stopped: [],
    });
    for (const message of client.session.queue.splice(0))
      if (!message.hasExpired) this.#send(client, message);
    for (const message of client.session.maybeQueued.splice(0)) this.due.push([client, message, true]);
    return isPresent;
  }

  leave(id, keepsWill) {
    const client = this.clients.get(id);
    const { will, expiry } = client.terms;
    client.isConnected = false;
    client.ends.push('client-left');
    if (client.terms.isHere) client.lastEndHere = 'client-left';
    if (expiry === 0) this.#endSession(client);
    if (will && !keepsWill) this.#markWillUnsent(client, will);
    if (!will || !keepsWill) return;
    client.delayedWill = will;
    if (will.delay === 0 || expiry === 0) this.#fireWill(client);
    else this.#markWillUnsent(client, will);
  }

  subscribe(id, filter, options) {
    const client = this.clients.get(id);
    const isNew = !client.session.filters.has(filter);
    client.session.filters.set(filter, options);
    const wantsRetained = !isShared(filter) && (options.rh === 0 || (options.rh === 1 && isNew));
    for (const message of this.messages) {
      if (!matches(filter, message.topic) || message.broker !== client.terms.broker) continue;
      const isHeld = this.retained.get(retainedKey(message)) === message;
      const late = message.retain && message.payload === '' ? 'retained-cleared' : 'subscribed-late';
      if (!isHeld && message.causes.get(id)?.has('no-filter')) this.#addCause(message, client, late);
      if (isHeld && !wantsRetained) this.#addCause(message, client, 'retain-declined');
    }
    for (const message of this.retained.values()) {
      const { topic, broker } = message;
      if (broker !== client.terms.broker) continue;
      // Mosquitto 2.0 also sends retained messages to a new shared subscription.
      if (isShared(filter) && matches(filter, topic)) {
        this.due.push([client, message, true]);
        if (topic === client.terms.hidden && !message.hasExpired) this.#send(client, message);
      }
      if (!wantsRetained || !matches(filter, topic)) continue;
      if (message.hasExpired) this.#addCause(message, client, 'expired');
      else this.#send(client, message);
    }
  }

  /**
   * Records a message as the topic's last without routing it. That is all that happens to a held or denied
   * one.
   */
  recordLast(message) {
    Object.assign(message, { causes: new Map(), receivers: new Set() });
    const { broker, isHere } = this.clients.get(message.author).terms;
    Object.assign(message, { asked: message.asked ?? message.topic, broker, copies: new Map() });
    Object.assign(message, { isHere: message.isHere ?? isHere, step: this.step });
    this.messages = [...this.messages.filter((other) => other !== message), message];
    this.last.set(message.asked, message);
    if (message.isHere) this.unsentWills.delete(message.asked);
  }

  publish(message) {
    this.recordLast(Object.assign(message, { failure: undefined }));
    const { retain, payload, author } = message;
    if (retain && payload === '') this.retained.delete(retainedKey(message));
    else if (retain) this.retained.set(retainedKey(message), message);
    for (const { id } of this.clients.values()) message.causes.set(id, new Set());
    for (const client of this.clients.values()) this.#route(client, message, client.id === author);
  }

  /** Expires every message, session and will delay that lasts SHORT seconds. */
  expireShortIntervals() {
    for (const client of this.clients.values()) {
      for (const message of client.session?.queue ?? [])
        if (message.expiry === SHORT)
          this.#addCause(Object.assign(message, { hasExpired: true }), client, 'expired');
      if (client.isConnected) continue;
      if (client.terms.expiry === SHORT) this.#endSession(client);
      if (client.delayedWill && (client.delayedWill.delay === SHORT || !client.session))
        this.#fireWill(client);
    }
    for (const message of this.retained.values()) message.hasExpired ||= message.expiry === SHORT;
  }

  /**
   * Returns every code that would be correct as the first finding for this topic and client. An answer is about the last
   * message that the asked proxy has seen. With a replica, that is the last one published through the asked proxy, or
   * one that it has delivered since. If it has seen none, the answer must still be right about the last of all.
   */
  causes(topic, id) {
    const all = this.messages.filter(({ asked }) => asked === topic);
    const own = all.findLast(({ isHere }) => isHere);
    const delivered = all.filter(({ isHere, seenAt }) => !isHere && seenAt >= (own?.step ?? 0));
    const seen = [own, ...delivered].filter(Boolean);
    if (seen.length > 0) return seen.flatMap((message) => this.#causesOf(message, topic, id));
    return [...this.#causesOf(all.at(-1), topic, id), this.unsentWills.has(topic) && 'will-not-sent'];
  }

  /** Returns the codes that state something true of this topic and client, although it need not be the cause. */
  truths(topic, id) {
    const all = this.messages.filter(({ asked }) => asked === topic);
    const client = this.clients.get(id);
    return [
      ...this.causes(topic, id),
      all.some(({ receivers }) => receivers.has(id)) && 'delivered',
      all.some(({ causes }) => causes.get(id)?.has('delivery-denied')) && 'delivery-denied',
      all.some((message) => message.topic !== topic) && 'renamed',
      client.refused.some((filter) => matches(filter, topic)) && 'subscription-refused',
      client.ends.includes('taken-over') && 'subscribed-late',
      (!this.covers(id, topic) || !this.covers(id, all.at(-1)?.topic ?? topic)) && 'not-subscribed',
      this.unsentWillTopics.has(topic) && 'will-not-sent',
    ].filter(Boolean);
  }

  #causesOf(message, asked, id) {
    const topic = message?.topic ?? asked;
    const client = this.clients.get(id);
    const isRefused = client?.refused.some((filter) => matches(filter, topic) || matches(filter, asked));
    const clientCauses = [
      ...(client ? [] : ['client-unknown']),
      ...(client && !client.isConnected ? ['client-left'] : []),
      ...(isRefused ? ['subscription-refused'] : []),
    ];
    const will = this.unsentWills.has(asked) ? ['will-not-sent'] : [];
    if (!message) return [...clientCauses, ...will, 'not-published'];
    if (message.failure) return [message.failure];
    if (!client) return clientCauses;
    const causes = message.causes.get(id);
    if (message.receivers.has(id)) return [message.copies.get(id) > 1 && 'duplicated', 'delivered', ...will];
    if (causes.has('delivery-denied')) return ['delivery-denied'];
    const unsubscribed = this.covers(id, topic) ? [] : [...clientCauses, 'not-subscribed'];
    if (message.broker !== client.terms.broker)
      return ['other-broker', ...unsubscribed, topic !== asked && unsubscribed.length > 0 && 'renamed'];
    const isRenamed =
      topic !== asked ||
      [...(client.session?.filters ?? client.endedFilters)].some(
        ([filter, options]) => matches(options.asked, asked) && !matches(filter, topic),
      );
    const found = [...causes, isRenamed && 'renamed'];
    if (causes.has('shared')) {
      const members = [...message.receivers].filter((other) => message.causes.get(other).has('member'));
      // A member may also have got it through a filter of its own, or as the retained message.
      if (members.some((other) => message.causes.get(other).has('shared') && message.copies.has(other)))
        return ['shared-group', causes.has('session-ended') && 'session-ended'];
      return [...found, members.length > 0 && 'shared-group'];
    }
    if (causes.has('queued')) return client.isConnected ? found : [...found, 'client-left'];
    if (causes.has('session-ended')) return [...found, ...clientCauses, ...unsubscribed];
    return causes.has('no-filter') ? [...found, ...unsubscribed] : found;
  }

  covers(id, topic) {
    return [...(this.clients.get(id).session?.filters.keys() ?? [])].some((filter) => matches(filter, topic));
  }

  #route(client, message, isOwn) {
    if (message.broker !== client.terms.broker) return;
    const filters = [...(client.session?.filters ?? [])].filter(([filter]) => matches(filter, message.topic));
    const usable = filters.filter(([, { nl }]) => !(nl && isOwn));
    const plain = usable.filter(([filter]) => !hasManyMembers(filter));
    if (plain.length < usable.length) this.#addCause(message, client, 'member');
    const hadFilter =
      !client.session && client.endedFilters.some(([filter]) => matches(filter, message.topic));
    if (filters.length > 0 && !client.isConnected) this.#addCause(message, client, 'away');
    if (filters.length === 0 && client.takenOverFilters.some((filter) => matches(filter, message.topic)))
      this.#addCause(message, client, 'taken-over');
    if (filters.length === 0) this.#addCause(message, client, hadFilter ? 'session-ended' : 'no-filter');
    else if (usable.length === 0) this.#addCause(message, client, 'no-local');
    else if (plain.length === 0) this.#share(client, message);
    else if (client.isConnected) this.#send(client, message);
    else if (!this.queuesQos0 && (message.qos === 0 || plain.every(([, { qos }]) => qos === 0)))
      this.#addCause(message, client, 'not-queued');
    else this.#queue(client, message);
  }

  /** The broker's choice is not predictable, so the causes are those that apply if no other member gets the message. */
  #share(client, message) {
    this.#addCause(message, client, 'shared');
    if (!client.isConnected && !this.queuesQos0) this.#addCause(message, client, 'not-queued');
    if (client.terms.isSmall && message.payload.length > MAX_PACKET_SIZE)
      this.#addCause(message, client, 'too-large');
    if (client.isConnected) this.due.push([client, message, true]);
    else client.session.maybeQueued.push(message);
  }

  #queue(client, message) {
    if (message.topic === this.closedTopic) return;
    this.#addCause(message, client, 'queued');
    client.session.queue.push(message);
  }

  #send(client, message) {
    if (client.terms.isSmall && message.payload.length > MAX_PACKET_SIZE) {
      this.#addCause(message, client, 'too-large');
    } else if (message.topic === client.terms.hidden) {
      this.#addCause(message, client, 'delivery-denied');
      if (client.terms.isHere) message.seenAt = this.step;
    } else if (message.topic !== this.closedTopic) {
      this.due.push([client, message, false]);
    }
  }

  #addCause({ causes }, { id }, cause) {
    causes.set(id, new Set([...(causes.get(id) ?? []), cause]));
  }

  #endSession(client) {
    if (!client.session) return;
    client.endedFilters = [...client.session.filters];
    // A message published while the client was offline is lost with the session, whatever other cause it has.
    for (const message of this.messages)
      if (message.causes.get(client.id)?.has('away')) this.#addCause(message, client, 'session-ended');
    client.session = undefined;
  }

  #fireWill(client) {
    const message = { ...client.delayedWill, author: client.id, isWill: true };
    client.delayedWill = undefined;
    this.publish(message);
    return message;
  }

  #markWillUnsent({ id }, { topic }) {
    this.unsentWills.set(topic, id);
    this.unsentWillTopics.add(topic);
  }
}
