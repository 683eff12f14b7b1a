// Runs random sequences of client actions through the proxy to Mosquitto. After each step, the model's
// predictions are compared with what arrived, and the answers of `why` with the causes that the reference
// broker knows.

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { devicesOf } from '../../dist/lib/inspector/analysis/explain/devices.js';
import { journeyOf } from '../../dist/lib/inspector/analysis/explain/journey.js';
import { why } from '../../dist/lib/inspector/analysis/explain/why.js';
import { expectedDelivery, isRuledOut } from '../../dist/lib/inspector/analysis/model/expected-delivery.js';
import { Actor } from '../support/actor.js';
import { Random } from '../support/random.js';
import { withScope } from '../support/scope.js';
import {
  CLOSED_TOPIC,
  CONDITIONS,
  PERCENT,
  renamedFilter,
  startWorld,
  usesSecondBroker,
} from './conditions.js';
import { ReferenceBroker, retainedKey, MAX_PACKET_SIZE, LONG, SHORT } from './reference-broker.js';
import { askSettled, reopen, save } from './saved.js';

const STEPS = 60;
const TOPICS = ['home/door', 'home/window', 'garage/gate'];
const FILTERS = [...TOPICS, 'home/+', '#', '$share/g/garage/gate'];
const RARE = [
  'expired',
  'too-large',
  'no-local',
  'not-queued',
  'session-ended',
  'retained-cleared',
  'retain-declined',
];
const NAMES = ['hub', 'panel', 'sensor'];
/**
 * How long to wait for a SHORT interval to pass. Mosquitto counts whole seconds, and checks only once a
 * second.
 */
const EXPIRY_WAIT_MS = 1000 * SHORT + 2300;
/**
 * During a slower step, a SHORT interval may pass, or the time within which the model expects the broker to
 * act.
 */
const MAX_STEP_MS = 1000 * SHORT;
const MAX_PLAYS = 3;

/** The filters with which a capture is saved, alone or in pairs. */
const SAVE_FILTERS = [
  ...Array(4).fill('hide=acks'),
  'client=ann-panel',
  'topic=home/door',
  'topicPart=gate',
  'type=publish',
  'type=connect,publish,puback',
  'direction=uplink',
  'outcome=forwarded',
  'q=on',
];

class RandomHistory {
  steps = [];
  actors = new Map();
  /** What arrived, in order, for each client id. */
  arrivals = new Map();
  opened = 0;
  openedHere = 0;
  count = 0;
  counts = { questions: 0, predictions: 0, journeys: 0, savedAnswers: 0, savedUnknown: 0, answers: [] };
  /** Whether any step took longer than MAX_STEP_MS. */
  wasSlow = false;

  /**
   * `directClients` are connected straight to the brokers, so that a ping is possible even when all actors have left.
   * `extra` makes the choices that only `conditions` call for, so that a seed's history without them stays the same.
   */
  constructor({ random, extra, conditions, proxies, directClients, tenants }) {
    Object.assign(this, { random, extra, conditions, proxies, proxy: proxies[0], directClients });
    const limits = { ...conditions, closedTopic: conditions.brokerAcl ? CLOSED_TOPIC : undefined };
    this.references = new Map(tenants.map((tenant) => [tenant, new ReferenceBroker(limits)]));
    this.ids = tenants.flatMap((tenant) => NAMES.map((name) => `${tenant}-${name}`));
    this.expiryWaitsLeft = random.below(2) === 0 ? 2 : 0;
  }

  chance(percent) {
    return this.random.below(100) < percent;
  }

  /** Whether the history has this condition, and it applies to the next choice. */
  under(condition, percent = 100) {
    return this.conditions[condition] && this.extra.below(100) < percent;
  }

  /** Picks an interval. SHORT is only picked while this history may still wait for one to pass. */
  seconds(...others) {
    const isShort = this.expiryWaitsLeft > 0 && this.chance(others.length > 1 ? 12 : 50);
    return isShort ? SHORT : this.random.pick(others);
  }

  referenceFor(id) {
    return this.references.get(id.split('-')[0]);
  }

  async step() {
    const id = this.random.pick(this.ids);
    const acts = [...Array(7).fill('publish'), ...Array(4).fill('subscribe'), 'leave', 'leave'];
    const act = this.actors.has(id)
      ? this.random.pick([...acts, 'unsubscribe', 'release', 'connect'])
      : 'connect';
    if (act === 'connect' && !this.actors.has(id) && this.opened > 2 && this.chance(50)) return;
    const startedAt = performance.now();
    for (const reference of this.references.values()) reference.step++;
    const mustWait = await this[act](id, this.actors.get(id), this.referenceFor(id));
    await this.settle();
    this.wasSlow ||= performance.now() - startedAt > MAX_STEP_MS;
    // Wait before comparing anything, since the interval may already have started to expire things.
    if (mustWait) await this.waitForExpiry();
    this.checkArrivals(act);
  }

  async waitForExpiry() {
    this.expiryWaitsLeft--;
    this.steps.push('time passes');
    await sleep(EXPIRY_WAIT_MS);
    for (const reference of this.references.values()) reference.expireShortIntervals();
    await this.settle();
  }

  message(isV5) {
    const { random } = this;
    const retain = this.chance(35);
    const unique = `${++this.count}`.padEnd(this.chance(10) ? 3 * MAX_PACKET_SIZE : 0);
    const payload = retain && this.chance(25) ? '' : this.chance(25) ? 'on' : unique;
    const expiry =
      isV5 && this.chance(retain || this.actors.size < this.ids.length ? 50 : 5)
        ? this.seconds(LONG)
        : undefined;
    return { topic: random.pick(TOPICS), payload, qos: random.below(3), retain, expiry };
  }

  async connect(id, old, reference) {
    const protocolVersion = this.random.pick([4, 5, 5]);
    const isV5 = protocolVersion === 5;
    const clean = this.chance(20);
    const expiry = isV5 ? this.seconds(0, LONG, LONG, LONG) : clean ? 0 : Infinity;
    const delay = isV5 && expiry > 0 && this.chance(40) ? this.seconds(LONG) : 0;
    const will = this.chance(40) ? { ...this.message(false), delay: Math.min(delay, expiry) } : undefined;
    if (will?.payload === '') will.payload = 'gone';
    const isHere = !this.under('replica', PERCENT);
    if (will) will.isHere = isHere;
    const broker = this.conditions.secondBroker && usesSecondBroker(id) ? 1 : 0;
    const terms = { clean, expiry, will, isSmall: isV5 && this.chance(25), isV5, isHere, broker };
    this.steps.push(`${id} connects ${JSON.stringify({ protocolVersion, ...terms })}`);

    const actor = new Actor(new URL(this.proxies[isHere ? 0 : 1].url).port, protocolVersion);
    actor.isHere = isHere;
    this.opened++;
    this.openedHere += Number(isHere);
    const properties = {
      ...(expiry > 0 && { sessionExpiryInterval: expiry }),
      ...(terms.isSmall && { maximumPacketSize: MAX_PACKET_SIZE }),
    };
    const fields = { clientId: id, username: id.split('-')[0], protocolVersion, clean, keepalive: 0 };
    const willFields = will && {
      ...will,
      ...(will.delay > 0 && { properties: { willDelayInterval: will.delay } }),
    };
    const connack = await actor.ask(
      { cmd: 'connect', ...fields, will: willFields, ...(isV5 && { properties }) },
      'connack',
    );
    await old?.closed();
    actor.inbox.unshift(...(old?.inbox ?? []).map((packet) => ({ ...packet, isHere: old.isHere })));
    this.actors.set(id, actor);
    const hidden = id.endsWith('panel') ? 'home/window' : undefined;
    assert.equal(
      connack.sessionPresent,
      reference.connect(id, { ...terms, hidden }),
      'the reference broker predicts Session Present',
    );
  }

  async leave(id, actor, reference) {
    const { isV5, expiry, will } = reference.clients.get(id).terms;
    const how = this.random.pick([
      'drops',
      'drops',
      'disconnects',
      isV5 ? 'disconnects with its will' : 'drops',
    ]);
    this.steps.push(`${id} ${how}`);
    if (how !== 'drops') actor.send({ cmd: 'disconnect', reasonCode: how === 'disconnects' ? 0 : 4 });
    actor.socket.end();
    this.actors.delete(id);
    reference.leave(id, how !== 'disconnects');
    return expiry === SHORT || (will?.delay === SHORT && how !== 'disconnects');
  }

  async subscribe(id, actor, reference) {
    const client = reference.clients.get(id);
    const usual = this.random.pick(FILTERS);
    const group = this.under('groups', 50) && this.extra.pick(['g', id.replace('-', '')]);
    const topic = group ? `$share/${group}/${group === 'g' ? 'garage/gate' : 'home/window'}` : usual;
    const sent = this.conditions.renames ? renamedFilter(id, topic) : topic;
    const known = client.session.filters.get(sent);
    if (!client.terms.isV5 && (known?.nl || known?.rap)) return;
    const hasOptions = client.terms.isV5 && !topic.startsWith('$');
    const options = {
      // At a higher QoS, Mosquitto could queue a shared message for an offline member, and the test could not
      // tell which.
      qos: topic.startsWith('$share/g/') ? 0 : this.random.pick([0, 1, 1, 2]),
      // Mosquitto 2.0 does not change these two when a filter is subscribed again.
      nl: known?.nl ?? (hasOptions && this.chance(30)),
      rap: known?.rap ?? (hasOptions && this.chance(30)),
      rh: hasOptions ? this.random.pick([0, 0, 1, 2]) : 0,
    };
    this.steps.push(`${id} subscribes to ${topic} ${JSON.stringify(options)}`);
    const { granted } = await actor.ask(
      { cmd: 'subscribe', subscriptions: [{ topic, ...options }] },
      'suback',
    );
    if (granted[0] > 2) client.refused.push(topic);
    else reference.subscribe(id, sent, { ...options, asked: topic });
  }

  async unsubscribe(id, actor, reference) {
    const { filters } = reference.clients.get(id).session;
    const filter = this.random.pick([...filters.keys(), 'other']);
    this.steps.push(`${id} unsubscribes from ${filter}`);
    await actor.ask({ cmd: 'unsubscribe', unsubscriptions: [filter] }, 'unsuback');
    filters.delete(filter);
  }

  async publish(id, actor, reference) {
    const client = reference.clients.get(id);
    const message = { ...this.message(client.terms.isV5), author: id };
    if (this.chance(7)) Object.assign(message, { payload: 'denied', failure: 'publish-denied' });
    else if (this.under('renames', 25))
      Object.assign(message, {
        payload: `invalid ${this.count}`,
        retain: false,
        asked: message.topic,
        topic: `invalid/${message.topic}`,
      });
    const { asked: topic = message.topic, payload, qos, retain, expiry } = message;
    const isHeld = qos === 2 && !message.failure && expiry !== SHORT && this.chance(25);
    this.steps.push(
      `${id} publishes ${JSON.stringify({ ...message, payload: payload.trim(), size: payload.length, isHeld })}`,
    );
    // Ids are not reused, since one may still be held from an earlier connection.
    const messageId = 1000 + this.steps.length;
    const packet = { cmd: 'publish', topic, payload, qos, retain, messageId };
    if (expiry) packet.properties = { messageExpiryInterval: expiry };
    client.lastPublish = Date.now();
    if (qos === 0) actor.send(packet);
    const answer = await actor.ask(
      qos === 0 ? { cmd: 'pingreq' } : packet,
      ['pingresp', 'puback', 'pubrec'][qos],
    );
    if (answer.reasonCode >= 0x80) message.failure ??= 'publish-refused';
    else if (isHeld)
      client.session.unreleased.push(Object.assign(message, { failure: 'not-released', messageId }));
    else if (qos === 2) await actor.ask({ cmd: 'pubrel', messageId, reasonCode: 0 }, 'pubcomp');
    if (message.failure) client.stopped.push(message.failure);
    reference[message.failure ? 'recordLast' : 'publish'](message);
    return expiry === SHORT && !message.failure;
  }

  async release(id, actor, reference) {
    const message = reference.clients.get(id).session.unreleased.shift();
    if (!message) return;
    this.steps.push(`${id} releases ${message.payload.trim()}`);
    await actor.ask({ cmd: 'pubrel', messageId: message.messageId, reasonCode: 0 }, 'pubcomp');
    message.isHere &&= actor.isHere;
    reference.publish(message);
  }

  /**
   * Waits until Mosquitto has processed the step and checked its timers, and everything that it sent has
   * arrived.
   */
  async settle() {
    const openHere = [...this.actors.values()].filter(({ isHere }) => isHere).length;
    await this.proxy.closes.atLeast(this.openedHere - openHere);
    await this.proxies[1]?.closes.atLeast(this.opened - this.openedHere - (this.actors.size - openHere));
    const connected = [...this.directClients, ...this.actors.values()];
    for (let round = 0; round < 3; round++)
      await Promise.all(connected.map((actor) => actor.ask({ cmd: 'pingreq' }, 'pingresp')));
  }

  checkArrivals(act) {
    const due = [...this.references.values()].flatMap((reference) => reference.due.splice(0));
    for (const [id, { inbox, isHere }] of this.actors) {
      const own = due.filter(([client]) => client.id === id);
      const isOf = (message, { topic, payload }) =>
        message.topic === topic && message.payload === String(payload);
      for (const [, message, isOptional] of own) {
        const hasArrived = inbox.some((packet) => isOf(message, packet));
        assert.ok(
          hasArrived || isOptional,
          `the reference broker sends ${message.payload} to ${id}, but Mosquitto did not`,
        );
        if (!hasArrived) continue;
        message.receivers.add(id);
        if (inbox.some((packet) => isOf(message, packet) && (packet.isHere ?? isHere)))
          message.seenAt = this.referenceFor(id).step;
        if (act !== 'subscribe')
          message.copies.set(id, inbox.filter((packet) => isOf(message, packet)).length);
      }
      for (const packet of inbox.splice(0)) {
        const sources = own.map(([, message]) => message).filter((message) => isOf(message, packet));
        assert.ok(
          sources.length > 0,
          `Mosquitto sends ${packet.payload} to ${id}, but the reference broker does not`,
        );
        this.arrivals.set(id, [...(this.arrivals.get(id) ?? []), sources]);
      }
    }
  }

  async checkPredictions() {
    const { recorder } = this.proxy;
    for (const { latest, acceptedConnections, prefix } of await devicesOf(recorder)) {
      const id = latest.origin.clientId;
      const reference = this.referenceFor(id);
      for (const topic of TOPICS) {
        const actual = reference.last.get(topic);
        const modelTopic = recorder.model.topics.find(prefix + topic);
        const retained = reference.retained.get(retainedKey({ topic }));
        const author = retained?.hasExpired ? undefined : retained?.author;
        assert.equal(
          modelTopic?.retainedAt(recorder.now())?.sender?.clientId,
          author,
          `the author of what ${topic} retains`,
        );
        if (!actual || actual.failure || (actual.isOfTakeover && actual.author === id)) continue;
        const expected = expectedDelivery(modelTopic.lastPublished, acceptedConnections, recorder.now());
        if (expected.kind !== 'due' && !isRuledOut(expected)) continue;
        const wasSent = actual.receivers.has(id) || actual.causes.get(id).has('delivery-denied');
        this.check(
          'predictions',
          wasSent === (expected.kind === 'due'),
          `${topic} for ${id} is ${expected.kind}`,
        );
      }
    }
  }

  /**
   * Only a `likely` answer may be wrong, and only under a condition that can break its assumptions. `causesNow` is
   * called after the answer, because `gone-silent` becomes true as time passes.
   */
  async ask(topic, id, causesNow) {
    const findings = await (this.isPlain ? why : askSettled)(this.proxy.recorder, topic, id);
    const [first, ...others] = findings;
    const { code, certainty, assumes = [], message } = first;
    const causes = causesNow().filter(Boolean);
    const text = `why ${topic} for ${id}: ${code} (${certainty}): ${message}, and not ${causes.join(', ')}`;
    const isUnknown = code === 'unknown' || code === 'client-unknown';
    const isRight = (isUnknown && !this.isPlain) || code === 'unknown' || causes.includes(code);
    this.counts.answers.push({
      code,
      certainty,
      isRight,
      isPlain: this.isPlain,
      text: `${this.label}: ${text}`,
    });
    this.check('questions', isRight || (certainty === 'likely' && !this.isPlain), text);
    assert.equal(certainty, isUnknown ? 'unknown' : assumes.length > 0 ? 'likely' : 'observed', text);
    const truths = topic && id ? this.referenceFor(id).truths(topic, id) : undefined;
    for (const other of truths ? others : [])
      assert.ok(
        other.certainty !== 'observed' ||
          truths.includes(other.code) ||
          other.message.includes('It sent the last message'),
        `why ${topic} for ${id} goes on with ${other.code}: ${other.message}`,
      );
    return first;
  }

  get isPlain() {
    return !Object.values(this.conditions).includes(true);
  }

  get label() {
    return CONDITIONS.filter((name) => this.conditions[name]).join('+') || 'plain';
  }

  randomSaveQuery() {
    const { extra, proxy } = this;
    const chosen = Array.from({ length: extra.below(3) }, () => extra.pick(SAVE_FILTERS).split('='));
    const query = new URLSearchParams(Object.fromEntries(chosen));
    const { history } = proxy.recorder;
    const start = history.get(history.oldestId + extra.below(history.size || 1));
    if (start && extra.below(5) === 0)
      query.set(extra.pick(['from', 'until']), new Date(start.time).toISOString());
    return query;
  }

  /** Saves a capture with these filters. Each answer from that file must equal the live one, or be `unknown`. */
  async checkSavedCapture(query) {
    const { proxy } = this;
    const capture = await reopen(await save(proxy, query));
    const { recorder } = capture;
    const gist = (findings) => findings.map(({ code, certainty }) => `${code} ${certainty}`).join();
    const shown = (findings) => findings.map(({ code, message }) => `\n    ${code}: ${message}`).join('');
    for (const topic of [...TOPICS, undefined])
      for (const id of topic ? [...this.ids, undefined] : this.ids) {
        const live = await askSettled(proxy.recorder, topic, id, recorder.now());
        const saved = await why(recorder, topic, id);
        const isEqual = gist(saved) === gist(live);
        if (!isEqual) this.counts.savedUnknown++;
        this.check(
          'savedAnswers',
          isEqual || (gist(saved) === 'unknown unknown' && capture.summary().leftOut !== undefined),
          `why ${topic} for ${id}, saved with "${query}":${shown(saved)}\n  and live:${shown(live)}`,
        );
      }
    if (!query.has('client'))
      assert.equal(recorder.connections.openCount, proxy.recorder.connections.openCount);
  }

  async askQuestions() {
    const id = this.random.pick(this.ids);
    // Prefer topics with a rare cause, which would otherwise hardly be tested.
    const isRare = (one) =>
      this.referenceFor(id)
        .causes(one, id)
        .some((cause) => RARE.includes(cause));
    const topic =
      this.random.shuffled(TOPICS).find((one) => this.chance(70) && isRare(one)) ?? this.random.pick(TOPICS);
    const reference = this.referenceFor(id);
    const client = reference.clients.get(id);
    const message = reference.last.get(topic);
    // If a gate withholds the will, the test cannot tell whether Mosquitto sent it on the connection being
    // closed.
    if (
      !client ||
      (message?.isOfTakeover && topic === this.referenceFor(id).clients.get(message.author).terms.hidden)
    )
      return;
    const first = await this.ask(topic, id, () => reference.causes(topic, id));
    if (first.code === 'delivered' && message.isWill && this.isPlain)
      assert.match(first.message, RegExp(`will of "${message.author}"`));
    if (this.references.size === 1 && this.chance(30)) {
      const causes = [...reference.clients.keys()].flatMap((one) => reference.causes(topic, one));
      const isMissed =
        !message?.receivers.size || [...this.actors.keys()].some((one) => !reference.covers(one, topic));
      await this.ask(topic, undefined, () => (isMissed ? [...causes, 'not-subscribed'] : causes));
    }
    if (this.chance(15)) {
      const present = () => [
        'connected',
        ...(Date.now() - client.lastPublish > 4000 ? ['gone-silent'] : []),
        ...client.stopped,
        ...(client.refused.length > 0 ? ['subscription-refused'] : []),
        ...client.ends.filter((end) => end === 'taken-over'),
      ];
      const isOverdue = () => Date.now() - client.lastPublish > 4000;
      const absent = () => [client.lastEndHere, isOverdue() && 'gone-silent'];
      await this.ask(undefined, id, () => (client.isConnected && client.terms.isHere ? present() : absent()));
    }
  }

  async checkJourneys() {
    const { recorder } = this.proxy;
    const isArrival = ({ type, direction, outcome }) =>
      type === 'publish' && direction === 'downlink' && !['denied', 'dropped'].includes(outcome);
    for (const entry of await recorder.history.search(isArrival)) {
      const sources = this.arrivals.get(entry.origin.clientId).shift();
      const { publish, will = false, uncertain } = await journeyOf(entry, recorder);
      const isRight = sources.some(
        ({ author, isWill = false }) => author === publish?.clientId && isWill === will,
      );
      if (!uncertain)
        this.check(
          'journeys',
          isRight,
          `the journey of ${entry.topic} ${sources[0].payload.trim()} to ${entry.origin.clientId} starts at ${publish?.clientId}, not ${sources[0].author}`,
        );
    }
  }

  check(what, isRight, text) {
    this.counts[what]++;
    assert.ok(isRight, text);
  }
}

/** Resolves to the history's counts and, if it failed, to the error with the list of steps. */
function playHistory(seed, hasConditions, extraSaveQuery) {
  return withScope(async (t) => {
    const random = new Random(seed);
    const extra = new Random(seed + 5000);
    const conditions = Object.fromEntries(
      CONDITIONS.map((name) => [name, hasConditions && extra.below(100) < PERCENT]),
    );
    const tenants = random.below(4) === 0 ? ['ann', 'bob'] : ['ann'];
    const { brokers, proxies } = await startWorld(t, extra, conditions, tenants.length > 1);
    const directClients = brokers.map(({ port }) => new Actor(port, 4));
    const history = new RandomHistory({ random, extra, conditions, proxies, directClients, tenants });
    t.after(() => [...directClients, ...history.actors.values()].forEach(({ socket }) => socket.destroy()));
    for (const client of directClients)
      await client.ask({ cmd: 'connect', clientId: 'witness', keepalive: 0 }, 'connack');
    // The model predicts exactly only while its assumptions hold, and a journey needs the whole history too.
    const isExact = CONDITIONS.every((name) => !conditions[name] || name === 'groups' || name === 'overflow');
    let fault;
    try {
      for (let step = 1; step <= STEPS * tenants.length; step++) {
        await history.step();
        if (isExact) await history.checkPredictions();
        await history.askQuestions();
        if (step % 20 !== 0) continue;
        await history.checkSavedCapture(history.randomSaveQuery());
        if (extraSaveQuery) await history.checkSavedCapture(new URLSearchParams(extraSaveQuery));
      }
      if (isExact && !conditions.overflow) await history.checkJourneys();
    } catch (error) {
      fault = `History ${seed} (${history.label}): ${error.message}\n${history.steps.map((line) => `  ${line}`).join('\n')}`;
    }
    return { ...history.counts, wasSlow: history.wasSlow, fault };
  });
}

/**
 * Resolves to the total counts, or fails with the steps of each failed history. Histories mostly wait, so
 * many run at once. One that fails after a slow step is run again, since a real fault will recur. Only a few
 * may need that. The seeds in `also`, and every fourth other history, are played with no conditions.
 * Captures are saved with random filters, and also with `extraSaveQuery` if it is given.
 */
export async function playHistories({ seed, histories, also = [], extraSaveQuery }) {
  const seeds = [...Array.from({ length: histories }, (_, index) => seed * 10_000 + index), ...also];
  const played = [];
  const discarded = [];
  const work = async () => {
    for (let next; (next = seeds.shift()) !== undefined;) {
      const hasConditions = !also.includes(next) && next % 4 !== 0;
      let result = await playHistory(next, hasConditions, extraSaveQuery);
      for (let plays = 1; result.fault && result.wasSlow && plays < MAX_PLAYS; plays++) {
        discarded.push(result.fault);
        result = await playHistory(next, hasConditions, extraSaveQuery);
      }
      played.push(result);
    }
  };
  await Promise.all(Array.from({ length: 12 }, work));

  const faults = played.flatMap(({ fault }) => fault ?? []);
  assert.ok(faults.length === 0, faults.join('\n\n'));
  assert.ok(
    discarded.length <= 2 + 0.05 * played.length,
    `${discarded.length} runs failed after a slow step:\n\n${discarded.join('\n\n')}`,
  );
  const sum = (what) => played.reduce((total, one) => total + one[what], 0);
  const totals = ['questions', 'predictions', 'journeys', 'savedAnswers', 'savedUnknown'].map((name) => [
    name,
    sum(name),
  ]);
  const answers = played.flatMap((one) => one.answers);
  const plain = answers.filter(({ isPlain }) => isPlain);
  const plainUnknown = plain.filter(({ code }) => code === 'unknown').length;
  assert.ok(
    plainUnknown <= 0.05 * plain.length,
    `${plainUnknown} of ${plain.length} answers are unknown with no conditions`,
  );
  return { ...Object.fromEntries(totals), answers, discarded };
}
