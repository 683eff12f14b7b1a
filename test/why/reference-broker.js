// What the generator knows. It routes each message at once, as a broker does, and shares no code with the model, which
// looks back. The play holds it to what Mosquitto really delivers.

export const SHORT = 1;
export const LONG = 3600;
export const LIMIT = 100;

function matches(filter, topic) {
  const pattern = filter
    .replace(/^\$share\/\w+\//, '')
    .replaceAll('+', '[^/]*')
    .replace('#', '.*');
  return new RegExp(`^${pattern}$`).test(topic);
}

const isShared = (filter) => filter.startsWith('$share/');

/** One tenant's broker. Clients are `{ id, terms, isHere, session, … }`, and messages gain `causes` by client id. */
export class Ledger {
  clients = new Map();
  /** By topic. `last` includes what never got into the broker. */
  last = new Map();
  retained = new Map();
  unsentWills = new Map();
  /** `[client, message, isOptional]` for what must arrive before the next step. */
  due = [];

  connect(id, terms) {
    const client = this.clients.get(id) ?? { id, refused: [], ends: [] };
    if (!this.clients.has(id))
      for (const message of this.last.values()) this.#blame(message, client, 'no-filter');
    this.clients.set(id, client);
    const old = client.terms;
    let isWillDue = false;
    const held = client.isHere ? [...client.session.filters.keys()] : [];
    if (client.isHere) {
      client.ends.push('taken-over');
      client.isHere = false;
      isWillDue = old.will?.delay === 0 && (terms.clean || old.expiry === 0);
      if (isWillDue) client.delayedWill = old.will;
      else if (old.will) this.#withhold(client, old.will);
      if (old.expiry === 0) this.#endSession(client);
    }
    if (terms.clean) this.#endSession(client);
    // Mosquitto may send it on the connection that it is closing.
    if (isWillDue)
      this.due.push([client, Object.assign(this.#fireWill(client), { isOfTakeover: true }), true]);
    else if (client.delayedWill) this.#withhold(client, client.delayedWill);
    const isPresent = client.session !== undefined;
    if (!isPresent) client.refused = [];
    client.usurpedFilters = isPresent ? [] : held;
    client.session ??= { filters: new Map(), queue: [], unreleased: [] };
    Object.assign(client, { terms, isHere: true, delayedWill: undefined, endedFilters: [], stopped: [] });
    for (const message of client.session.queue.splice(0))
      if (!message.hasExpired) this.#send(client, message);
    return isPresent;
  }

  leave(id, keepsWill) {
    const client = this.clients.get(id);
    const { will, expiry } = client.terms;
    client.isHere = false;
    client.ends.push('client-left');
    if (expiry === 0) this.#endSession(client);
    if (will && !keepsWill) this.#withhold(client, will);
    if (!will || !keepsWill) return;
    client.delayedWill = will;
    if (will.delay === 0 || expiry === 0) this.#fireWill(client);
    else this.#withhold(client, will);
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
      if (!isHeld && message.causes.get(id)?.has('no-filter')) this.#blame(message, client, late);
      if (isHeld && !wantsRetained) this.#blame(message, client, 'retain-declined');
    }
    for (const [topic, message] of this.retained) {
      // Mosquitto 2.0 sends it to a group's new member too.
      if (isShared(filter) && matches(filter, topic)) this.due.push([client, message, true]);
      if (!wantsRetained || !matches(filter, topic)) continue;
      if (message.hasExpired) this.#blame(message, client, 'expired');
      else this.#send(client, message);
    }
  }

  /** A message that is held, or was denied. */
  note(message) {
    Object.assign(message, { causes: new Map(), receivers: new Set() });
    this.last.set(message.topic, message);
    this.unsentWills.delete(message.topic);
  }

  publish(message) {
    this.note(Object.assign(message, { hitch: undefined }));
    const { topic, retain, payload, author } = message;
    if (retain && payload === '') this.retained.delete(topic);
    else if (retain) this.retained.set(topic, message);
    for (const { id } of this.clients.values()) message.causes.set(id, new Set());
    for (const client of this.clients.values()) this.#route(client, message, client.id === author);
  }

  /** All that lasts SHORT seconds is over. */
  lapse() {
    for (const client of this.clients.values()) {
      for (const message of client.session?.queue ?? [])
        if (message.expiry === SHORT)
          this.#blame(Object.assign(message, { hasExpired: true }), client, 'expired');
      if (client.isHere) continue;
      if (client.terms.expiry === SHORT) this.#endSession(client);
      if (client.delayedWill && (client.delayedWill.delay === SHORT || !client.session))
        this.#fireWill(client);
    }
    for (const message of this.retained.values()) message.hasExpired ||= message.expiry === SHORT;
  }

  /** Every code that is a true first finding, for a topic and a client. */
  causes(topic, id) {
    const [message, client] = [this.last.get(topic), this.clients.get(id)];
    const isRefused = client?.refused.some((filter) => matches(filter, topic));
    const standing = [
      ...(client ? [] : ['client-unknown']),
      ...(client && !client.isHere ? ['client-left'] : []),
      ...(isRefused ? ['subscription-refused'] : []),
    ];
    const will = this.unsentWills.has(topic) ? ['will-not-sent'] : [];
    if (!message) return [...standing, ...will, 'not-published'];
    if (message.hitch) return [message.hitch];
    if (!client) return standing;
    const causes = message.causes.get(id);
    if (message.receivers.has(id)) return ['delivered', ...will];
    if (causes.has('delivery-denied')) return ['delivery-denied'];
    if (causes.has('queued')) return client.isHere ? [...causes] : [...causes, 'client-left'];
    if (causes.has('session-ended'))
      return [...causes, ...standing, ...(this.covers(id, topic) ? [] : ['not-subscribed'])];
    if (!causes.has('no-filter')) return [...causes];
    return [...causes, ...(this.covers(id, topic) ? [] : [...standing, 'not-subscribed'])];
  }

  covers(id, topic) {
    return [...(this.clients.get(id).session?.filters.keys() ?? [])].some((filter) => matches(filter, topic));
  }

  #route(client, message, isOwn) {
    const filters = [...(client.session?.filters ?? [])].filter(([filter]) => matches(filter, message.topic));
    const usable = filters.filter(([, { nl }]) => !(nl && isOwn));
    const plain = usable.filter(([filter]) => !isShared(filter));
    const hadOne = !client.session && client.endedFilters.some((filter) => matches(filter, message.topic));
    if (filters.length > 0 && !client.isHere) this.#blame(message, client, 'away');
    if (filters.length === 0 && client.usurpedFilters.some((filter) => matches(filter, message.topic)))
      this.#blame(message, client, 'taken-over');
    if (filters.length === 0) this.#blame(message, client, hadOne ? 'session-ended' : 'no-filter');
    else if (usable.length === 0) this.#blame(message, client, 'no-local');
    else if (plain.length === 0) this.#share(client, message);
    else if (client.isHere) this.#send(client, message);
    else if (message.qos === 0 || plain.every(([, { qos }]) => qos === 0))
      this.#blame(message, client, 'not-queued');
    else this.#queue(client, message);
  }

  #share(client, message) {
    this.#blame(message, client, 'shared-group');
    this.due.push([client, message, true]);
  }

  #queue(client, message) {
    this.#blame(message, client, 'queued');
    client.session.queue.push(message);
  }

  #send(client, message) {
    if (client.terms.isSmall && message.payload.length > LIMIT) this.#blame(message, client, 'too-large');
    else if (message.topic === client.terms.hidden) this.#blame(message, client, 'delivery-denied');
    else this.due.push([client, message, false]);
  }

  #blame({ causes }, { id }, cause) {
    causes.set(id, new Set([...(causes.get(id) ?? []), cause]));
  }

  #endSession(client) {
    if (!client.session) return;
    client.endedFilters = [...client.session.filters.keys()];
    // Whatever else kept a message from it while it was away, it would have been lost.
    for (const message of this.last.values())
      if (message.causes.get(client.id)?.has('away')) this.#blame(message, client, 'session-ended');
    client.session = undefined;
  }

  #fireWill(client) {
    const message = { ...client.delayedWill, author: client.id, isWill: true };
    client.delayedWill = undefined;
    this.publish(message);
    return message;
  }

  #withhold({ id }, { topic }) {
    this.unsentWills.set(topic, id);
  }
}
