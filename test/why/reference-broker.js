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

/**
 * One tenant's broker. A client is `{ id, terms, isConnected, session, … }`, where `terms` are its CONNECT
 * options. Each message gets `causes`, which maps a client id to the reasons why that client did not get it.
 */
export class ReferenceBroker {
  clients = new Map();
  /** These three are keyed by topic. `last` includes messages that never reached the broker. */
  last = new Map();
  retained = new Map();
  unsentWills = new Map();
  /** The deliveries that must arrive before the next step, as `[client, message, isOptional]`. */
  due = [];

  connect(id, terms) {
    const client = this.clients.get(id) ?? { id, refused: [], ends: [] };
    if (!this.clients.has(id))
      for (const message of this.last.values()) this.#addCause(message, client, 'no-filter');
    this.clients.set(id, client);
    const old = client.terms;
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
    client.session ??= { filters: new Map(), queue: [], unreleased: [] };
    Object.assign(client, {
      terms,
      isConnected: true,
      delayedWill: undefined,
      endedFilters: [],
      stopped: [],
    });
    for (const message of client.session.queue.splice(0))
      if (!message.hasExpired) this.#send(client, message);
    return isPresent;
  }

  leave(id, keepsWill) {
    const client = this.clients.get(id);
    const { will, expiry } = client.terms;
    client.isConnected = false;
    client.ends.push('client-left');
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
    for (const [topic, message] of this.last) {
      if (!matches(filter, topic)) continue;
      const isHeld = this.retained.get(topic) === message;
      const late = message.retain && message.payload === '' ? 'retained-cleared' : 'subscribed-late';
      if (!isHeld && message.causes.get(id)?.has('no-filter')) this.#addCause(message, client, late);
      if (isHeld && !wantsRetained) this.#addCause(message, client, 'retain-declined');
    }
    for (const [topic, message] of this.retained) {
      // Mosquitto 2.0 also sends retained messages to a new shared subscription.
      if (isShared(filter) && matches(filter, topic)) this.due.push([client, message, true]);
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
    this.last.set(message.topic, message);
    this.unsentWills.delete(message.topic);
  }

  publish(message) {
    this.recordLast(Object.assign(message, { failure: undefined }));
    const { topic, retain, payload, author } = message;
    if (retain && payload === '') this.retained.delete(topic);
    else if (retain) this.retained.set(topic, message);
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

  /** Returns every code that would be correct as the first finding for this topic and client. */
  causes(topic, id) {
    const message = this.last.get(topic);
    const client = this.clients.get(id);
    const isRefused = client?.refused.some((filter) => matches(filter, topic));
    const clientCauses = [
      ...(client ? [] : ['client-unknown']),
      ...(client && !client.isConnected ? ['client-left'] : []),
      ...(isRefused ? ['subscription-refused'] : []),
    ];
    const will = this.unsentWills.has(topic) ? ['will-not-sent'] : [];
    if (!message) return [...clientCauses, ...will, 'not-published'];
    if (message.failure) return [message.failure];
    if (!client) return clientCauses;
    const causes = message.causes.get(id);
    if (message.receivers.has(id)) return ['delivered', ...will];
    if (causes.has('delivery-denied')) return ['delivery-denied'];
    if (causes.has('queued')) return client.isConnected ? [...causes] : [...causes, 'client-left'];
    if (causes.has('session-ended'))
      return [...causes, ...clientCauses, ...(this.covers(id, topic) ? [] : ['not-subscribed'])];
    if (!causes.has('no-filter')) return [...causes];
    return [...causes, ...(this.covers(id, topic) ? [] : [...clientCauses, 'not-subscribed'])];
  }

  covers(id, topic) {
    return [...(this.clients.get(id).session?.filters.keys() ?? [])].some((filter) => matches(filter, topic));
  }

  #route(client, message, isOwn) {
    const filters = [...(client.session?.filters ?? [])].filter(([filter]) => matches(filter, message.topic));
    const usable = filters.filter(([, { nl }]) => !(nl && isOwn));
    const plain = usable.filter(([filter]) => !isShared(filter));
    const hadFilter = !client.session && client.endedFilters.some((filter) => matches(filter, message.topic));
    if (filters.length > 0 && !client.isConnected) this.#addCause(message, client, 'away');
    if (filters.length === 0 && client.takenOverFilters.some((filter) => matches(filter, message.topic)))
      this.#addCause(message, client, 'taken-over');
    if (filters.length === 0) this.#addCause(message, client, hadFilter ? 'session-ended' : 'no-filter');
    else if (usable.length === 0) this.#addCause(message, client, 'no-local');
    else if (plain.length === 0) this.#share(client, message);
    else if (client.isConnected) this.#send(client, message);
    else if (message.qos === 0 || plain.every(([, { qos }]) => qos === 0))
      this.#addCause(message, client, 'not-queued');
    else this.#queue(client, message);
  }

  #share(client, message) {
    this.#addCause(message, client, 'shared-group');
    this.due.push([client, message, true]);
  }

  #queue(client, message) {
    this.#addCause(message, client, 'queued');
    client.session.queue.push(message);
  }

  #send(client, message) {
    if (client.terms.isSmall && message.payload.length > MAX_PACKET_SIZE)
      this.#addCause(message, client, 'too-large');
    else if (message.topic === client.terms.hidden) this.#addCause(message, client, 'delivery-denied');
    else this.due.push([client, message, false]);
  }

  #addCause({ causes }, { id }, cause) {
    causes.set(id, new Set([...(causes.get(id) ?? []), cause]));
  }

  #endSession(client) {
    if (!client.session) return;
    client.endedFilters = [...client.session.filters.keys()];
    // A message published while the client was offline is lost with the session, whatever other cause it has.
    for (const message of this.last.values())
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
  }
}
