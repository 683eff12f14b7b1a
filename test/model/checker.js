// Compares what reached the broker and each client with what the oracle predicts. The message of each assertion starts
// with the promise that was broken.

import assert from 'node:assert/strict';
import { labelOf, labelOfPacket } from './messages.js';
import { matches } from './promised.js';
import { nameOf } from './session.js';

export const DENIED = 'nothing denied is written or read';
export const TENANT = 'nothing crosses a tenant';
export const ARRIVES = 'every allowed message arrives';
export const IN_ORDER = "a sender's messages keep their order";
export const LATER = 'a gate that says later closes the connection and acknowledges nothing';
export const CHECK = 'mproxy check gives the live answer';

const UNSUBSCRIBE_LOG = '$SYS/broker/log/M/unsubscribe';

/** The message for a connection that should have stayed open. */
export function lossOf({ id, connection: { error } }) {
  return `${ARRIVES}: ${id} is disconnected${error ? ` (${error.message})` : ''}`;
}

export class Checker {
  /** The broker's retained messages, by topic. */
  retained = new Map();
  /** The messages that must land at the broker in this step, in the order in which they were sent. */
  #expected = [];
  /** The messages that may land. */
  #tolerated = [];
  /** The messages of this step that went to shared groups, as `{ message, name, members, current }`. */
  #groupMessages = [];

  /** `witness` is a client that is connected straight to the broker. */
  constructor(promised, sessions, witness, count) {
    Object.assign(this, { promised, sessions, witness, count });
  }

  async start() {
    await this.witness.subscribe(['#', UNSUBSCRIBE_LOG], 1);
  }

  /** Both of these take what the oracle returns, and so ignore undefined. */
  expect(message) {
    if (message) this.#expected.push(message);
  }

  tolerate(message) {
    if (message) this.#tolerated.push(message);
  }

  /** The broker's name for a subscription under today's rules, or undefined if they deny it. */
  heldNameOf(session, asked, promised = this.promised) {
    const sent = promised.subscribed(session, asked);
    return sent && nameOf({ ...sent, filter: promised.prefixOf(session) + sent.filter });
  }

  /** Whether the broker holds this subscription under a name that today's rules would not give it. */
  isOutdated(session, heldName) {
    const askedFor = session.askedFor(heldName);
    if (session.leftOver.has(heldName)) return true;
    return askedFor.length === 0 || askedFor.some((asked) => this.heldNameOf(session, asked) !== heldName);
  }

  mayWithdraw(session, heldName) {
    if (this.isOutdated(session, heldName)) return true;
    // A resumed session is unsubscribed from a filter that it asks for again and is refused.
    if (session.askedFor(heldName).every((asked) => nameOf(asked) === session.refused)) return true;
    const isShared = session.held.get(heldName).share !== undefined;
    return isShared && session.askedFor(heldName).some((asked) => !this.promised.mustGrant(session, asked));
  }

  /** The labels of the messages that a session must get now. */
  owedLabels(session) {
    // The proxy cannot tell which subscription brought a message. If a withdrawn one matches, only a current one saves it.
    const mayBeWithheld = (message) =>
      [...session.withdrawn].some((filter) => matches(filter, message.topic)) &&
      session.heldMatching(message).every((held) => this.isOutdated(session, nameOf(held)));
    return session.due
      .filter(({ message }) => !mayBeWithheld(message))
      .flatMap(({ message, filters }) => this.promised.delivered(session, message, filters) ?? [])
      .map(labelOf);
  }

  /**
   * Ends a step. Mosquitto answers a ping after all that it has queued, and the proxy keeps that order. So the answer
   * shows that nothing more will come, and a ping that is never answered shows a connection that is no longer read.
   * A session that has stopped reading on purpose is given as `except`.
   */
  async compare(except) {
    const online = this.sessions.filter((session) => session.connection && session !== except);
    await Promise.all(
      online.map(async ({ connection, isPersistent }) => {
        await connection.ping();
        // The second ping follows the acknowledgements, so the broker will not send these messages again.
        if (isPersistent) await connection.ping();
      }),
    );
    await this.compareBroker();
    const received = new Map(online.map((one) => [one, one.connection.take().map(labelOfPacket)]));
    for (const [session, labels] of received) this.#compareClient(session, labels);
    // The broker may give a group's message to a member that is leaving.
    const groupMessages = this.#groupMessages.splice(0);
    if (!online.some(({ isLeaving }) => isLeaving))
      for (const one of groupMessages) this.#compareGroup(one, received);
  }

  /** Checks what has landed at the broker, and works out whom the broker sends it to. */
  async compareBroker() {
    await this.witness.ping();
    const packets = this.witness.take();
    for (const { topic, payload } of packets)
      if (topic === UNSUBSCRIBE_LOG) this.#noteUnsubscribe(...String(payload).split(' '));

    const labels = packets.filter(({ topic }) => topic !== UNSUBSCRIBE_LOG).map(labelOfPacket);
    const expected = this.#expected.splice(0);
    const allowed = new Map([...this.#tolerated.splice(0), ...expected].map((one) => [labelOf(one), one]));
    this.#assertGot('the broker', labels, expected.map(labelOf), allowed);
    assert.equal(new Set(labels).size, labels.length, `${ARRIVES} once: the broker got ${labels.join('; ')}`);
    const messages = labels.map((label) => allowed.get(label));
    for (const { id } of this.sessions) {
      const sentBy = (list) => list.filter(({ sender }) => sender === id).map(labelOf);
      assert.deepEqual(sentBy(messages), sentBy(expected), `${IN_ORDER}: those of ${id}`);
    }
    for (const message of messages) this.#route(message);
  }

  /** The model has already removed what a client unsubscribed from, so what is left was the proxy's own doing. */
  #noteUnsubscribe(clientId, heldName) {
    const session = this.sessions.find(({ id }) => id === clientId);
    if (!session.held.has(heldName)) return;
    assert.ok(
      this.mayWithdraw(session, heldName),
      `${ARRIVES}: ${clientId} is unsubscribed from ${heldName}`,
    );
    // A denied subscription may share its broker name with an allowed one, which brings messages until the client ends it.
    session.withdraw(heldName, this.#isDenied(session, heldName) && heldName !== session.unsubscribed);
    this.count('withdrawn subscriptions');
  }

  #route(message) {
    if (message.retain) this.retained.set(message.topic, message);
    for (const session of this.sessions) {
      const held = session.heldMatching(message);
      const isOwed = held.some(({ qos, share }) => share === undefined && (session.connection || qos > 0));
      if (isOwed && !session.isLeaving) session.owe(message);
      else if (held.length > 0 || session.isLeaving) session.possible.push(message);
    }
    const shared = this.sessions.flatMap((session) => session.heldMatching(message));
    for (const name of new Set(shared.filter(({ share }) => share !== undefined).map(nameOf))) {
      const members = this.sessions.filter(({ held }) => held.has(name));
      // As the manual says, a subscription that a reload has renamed stays at the broker, where it can lose messages.
      const current = members.filter((member) => member.connection && !this.isOutdated(member, name));
      this.#groupMessages.push({ message, name, members, current });
    }
  }

  #compareClient(session, labels) {
    const { id, connection, isLeaving } = session;
    const allowed = new Set(session.possible.map((message) => session.allowedLabel(this.promised, message)));
    assert.ok(isLeaving || !connection.isClosed, lossOf(session));
    this.#assertGot(id, labels, isLeaving ? [] : this.owedLabels(session), allowed);
    if (isLeaving) return;
    session.refused = undefined;
    session.unsubscribed = undefined;
    session.due = [];
    session.possible = [];
    for (const heldName of session.held.keys())
      assert.ok(!this.#isDenied(session, heldName), `${DENIED}: ${id} is still subscribed to ${heldName}`);
  }

  #isDenied(session, heldName) {
    if (session.leftOver.has(heldName)) return false;
    const askedFor = session.askedFor(heldName);
    return askedFor.length > 0 && askedFor.every((asked) => !this.heldNameOf(session, asked));
  }

  /** Every member of a shared group must be able to take the group's message, and one of them must get it. */
  #compareGroup({ message, name, members, current }, received) {
    const labelFor = (member) => member.allowedLabel(this.promised, message);
    for (const member of current)
      assert.ok(labelFor(member), `${ARRIVES}: ${member.id} cannot take ${labelOf(message)} from ${name}`);
    if (current.length < members.length) return;
    const isTaken = members.some((member) => received.get(member).includes(labelFor(member)));
    assert.ok(isTaken, `${ARRIVES}: nobody in ${name} got ${labelOf(message)}`);
    this.count('messages to shared groups');
  }

  #assertGot(receiver, labels, owed, allowed) {
    const promise = this.promised.prefix ? `${DENIED}, and ${TENANT}` : DENIED;
    for (const label of labels) assert.ok(allowed.has(label), `${promise}: ${receiver} got ${label}`);
    for (const label of owed) assert.ok(labels.includes(label), `${ARRIVES}: ${receiver} lacks ${label}`);
    this.count('messages', labels.length);
    this.count('large messages', labels.filter((label) => label.includes('padded')).length);
    this.count('response topics', labels.filter((label) => label.includes('reply to')).length);
  }
}
