// Plays random histories through the proxy to Mosquitto. After each step, the model's prediction is compared with what
// arrived, and `why` with the causes that the ledger knows.

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { devicesOf } from '../../dist/lib/inspector/analysis/explain/devices.js';
import { journeyOf } from '../../dist/lib/inspector/analysis/explain/journey.js';
import { why } from '../../dist/lib/inspector/analysis/explain/why.js';
import { fateOf, isRuledOut } from '../../dist/lib/inspector/analysis/model/expected-delivery.js';
import { topicPrefix } from '../../dist/lib/index.js';
import { startInspected } from '../inspector/support.js';
import { Actor } from '../support/actor.js';
import { startMosquitto } from '../support/brokers.js';
import { Random } from '../support/random.js';
import { withScope } from '../support/scope.js';
import { Ledger, LIMIT, LONG, SHORT } from './reference-broker.js';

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
/** Mosquitto counts whole seconds, and looks once a second. */
const LAPSE = 1000 * SHORT + 2300;
/** A slower step can outlast what lasts SHORT seconds, or the time in which the model expects a broker to act. */
const PROMPT = 1000 * SHORT;
const MAX_PLAYS = 3;

/** They deny some of each kind. */
const GATES = {
  name: 'gates',
  authPublish: (_, { payload, will }) => will || !payload.includes('denied') || { deny: 'not that' },
  authSubscribe: ({ id }, { topic }) =>
    !(id.endsWith('sensor') && topic === 'home/+') || { deny: 'too wide' },
  authDeliver: ({ id }, { topic }) =>
    !(id.endsWith('panel') && topic === 'home/window') || { deny: 'private' },
};

class Play {
  story = [];
  actors = new Map();
  /** What arrived, in order, for each client id. */
  arrivals = new Map();
  opened = 0;
  count = 0;
  tally = { questions: 0, predictions: 0, journeys: 0, codes: [] };
  /** Whether the machine took longer than PROMPT over a step. */
  wasLate = false;

  /** `witness` is connected to Mosquitto itself, so there is someone to ping though all actors have left. */
  constructor(random, proxy, witness, tenants) {
    Object.assign(this, { random, proxy, witness });
    this.ledgers = new Map(tenants.map((tenant) => [tenant, new Ledger()]));
    this.ids = tenants.flatMap((tenant) => NAMES.map((name) => `${tenant}-${name}`));
    this.lapsesLeft = random.below(2) === 0 ? 2 : 0;
  }

  chance(percent) {
    return this.random.below(100) < percent;
  }

  /** SHORT is drawn only while there is time to wait for it. */
  seconds(...others) {
    const isShort = this.lapsesLeft > 0 && this.chance(others.length > 1 ? 12 : 50);
    return isShort ? SHORT : this.random.pick(others);
  }

  ledgerOf(id) {
    return this.ledgers.get(id.split('-')[0]);
  }

  async step() {
    const id = this.random.pick(this.ids);
    const acts = [...Array(7).fill('publish'), ...Array(4).fill('subscribe'), 'leave', 'leave'];
    const act = this.actors.has(id)
      ? this.random.pick([...acts, 'unsubscribe', 'release', 'connect'])
      : 'connect';
    if (act === 'connect' && !this.actors.has(id) && this.opened > 2 && this.chance(50)) return;
    const startedAt = performance.now();
    const mustLapse = await this[act](id, this.actors.get(id), this.ledgerOf(id));
    await this.settle();
    this.wasLate ||= performance.now() - startedAt > PROMPT;
    // Nothing is compared before a lapse, since it may have begun already.
    if (mustLapse) await this.lapse();
    this.checkArrivals();
  }

  async lapse() {
    this.lapsesLeft--;
    this.story.push('time passes');
    await sleep(LAPSE);
    for (const ledger of this.ledgers.values()) ledger.lapse();
    await this.settle();
  }

  message(isV5) {
    const { random } = this;
    const retain = this.chance(35);
    const unique = `${++this.count}`.padEnd(this.chance(10) ? 3 * LIMIT : 0);
    const payload = retain && this.chance(25) ? '' : this.chance(25) ? 'on' : unique;
    const expiry =
      isV5 && this.chance(retain || this.actors.size < this.ids.length ? 50 : 5)
        ? this.seconds(LONG)
        : undefined;
    return { topic: random.pick(TOPICS), payload, qos: random.below(3), retain, expiry };
  }

  async connect(id, old, ledger) {
    const protocolVersion = this.random.pick([4, 5, 5]);
    const isV5 = protocolVersion === 5;
    const clean = this.chance(20);
    const expiry = isV5 ? this.seconds(0, LONG, LONG, LONG) : clean ? 0 : Infinity;
    const delay = isV5 && expiry > 0 && this.chance(40) ? this.seconds(LONG) : 0;
    const will = this.chance(40) ? { ...this.message(false), delay: Math.min(delay, expiry) } : undefined;
    if (will?.payload === '') will.payload = 'gone';
    const terms = { clean, expiry, will, isSmall: isV5 && this.chance(25), isV5 };
    this.story.push(`${id} connects ${JSON.stringify({ protocolVersion, ...terms })}`);

    const actor = new Actor(new URL(this.proxy.url).port, protocolVersion);
    this.opened++;
    const properties = {
      ...(expiry > 0 && { sessionExpiryInterval: expiry }),
      ...(terms.isSmall && { maximumPacketSize: LIMIT }),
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
    actor.inbox.unshift(...(old?.inbox ?? []));
    this.actors.set(id, actor);
    const hidden = id.endsWith('panel') ? 'home/window' : undefined;
    assert.equal(
      connack.sessionPresent,
      ledger.connect(id, { ...terms, hidden }),
      'the ledger knows the session',
    );
  }

  async leave(id, actor, ledger) {
    const { isV5, expiry, will } = ledger.clients.get(id).terms;
    const how = this.random.pick([
      'drops',
      'drops',
      'disconnects',
      isV5 ? 'disconnects with its will' : 'drops',
    ]);
    this.story.push(`${id} ${how}`);
    if (how !== 'drops') actor.send({ cmd: 'disconnect', reasonCode: how === 'disconnects' ? 0 : 4 });
    actor.socket.end();
    this.actors.delete(id);
    ledger.leave(id, how !== 'disconnects');
    return expiry === SHORT || (will?.delay === SHORT && how !== 'disconnects');
  }

  async subscribe(id, actor, ledger) {
    const client = ledger.clients.get(id);
    const topic = this.random.pick(FILTERS);
    const known = client.session.filters.get(topic);
    if (!client.terms.isV5 && (known?.nl || known?.rap)) return;
    const hasOptions = client.terms.isV5 && !topic.startsWith('$');
    const options = {
      // Mosquitto would queue a group's message for a member that is away, and nobody could know for which.
      qos: topic.startsWith('$') ? 0 : this.random.pick([0, 1, 1, 2]),
      // Mosquitto 2.0 does not change these two when a filter is subscribed again.
      nl: known?.nl ?? (hasOptions && this.chance(30)),
      rap: known?.rap ?? (hasOptions && this.chance(30)),
      rh: hasOptions ? this.random.pick([0, 0, 1, 2]) : 0,
    };
    this.story.push(`${id} subscribes to ${topic} ${JSON.stringify(options)}`);
    const { granted } = await actor.ask(
      { cmd: 'subscribe', subscriptions: [{ topic, ...options }] },
      'suback',
    );
    if (granted[0] > 2) client.refused.push(topic);
    else ledger.subscribe(id, topic, options);
  }

  async unsubscribe(id, actor, ledger) {
    const { filters } = ledger.clients.get(id).session;
    const filter = this.random.pick([...filters.keys(), 'other']);
    this.story.push(`${id} unsubscribes from ${filter}`);
    await actor.ask({ cmd: 'unsubscribe', unsubscriptions: [filter] }, 'unsuback');
    filters.delete(filter);
  }

  async publish(id, actor, ledger) {
    const client = ledger.clients.get(id);
    const message = { ...this.message(client.terms.isV5), author: id };
    if (this.chance(7)) Object.assign(message, { payload: 'denied', hitch: 'publish-denied' });
    const { topic, payload, qos, retain, expiry } = message;
    const isHeld = qos === 2 && !message.hitch && expiry !== SHORT && this.chance(25);
    this.story.push(
      `${id} publishes ${JSON.stringify({ ...message, payload: payload.trim(), size: payload.length, isHeld })}`,
    );
    // Ids are not reused, since one may still be held from an earlier connection.
    const messageId = 1000 + this.story.length;
    const packet = { cmd: 'publish', topic, payload, qos, retain, messageId };
    if (expiry) packet.properties = { messageExpiryInterval: expiry };
    client.lastPublish = Date.now();
    if (qos === 0) actor.send(packet);
    const answer = await actor.ask(
      qos === 0 ? { cmd: 'pingreq' } : packet,
      ['pingresp', 'puback', 'pubrec'][qos],
    );
    if (isHeld) client.session.unreleased.push(Object.assign(message, { hitch: 'not-released', messageId }));
    else if (qos === 2 && !(answer.reasonCode >= 0x80))
      await actor.ask({ cmd: 'pubrel', messageId, reasonCode: 0 }, 'pubcomp');
    if (message.hitch) client.stopped.push(message.hitch);
    ledger[message.hitch ? 'note' : 'publish'](message);
    return expiry === SHORT && !message.hitch;
  }

  async release(id, actor, ledger) {
    const message = ledger.clients.get(id).session.unreleased.shift();
    if (!message) return;
    this.story.push(`${id} releases ${message.payload.trim()}`);
    await actor.ask({ cmd: 'pubrel', messageId: message.messageId, reasonCode: 0 }, 'pubcomp');
    ledger.publish(message);
  }

  /** Waits until Mosquitto has taken in the step and looked at its clock, and all that it sent has arrived. */
  async settle() {
    await this.proxy.closes.atLeast(this.opened - this.actors.size);
    const connected = [this.witness, ...this.actors.values()];
    for (let round = 0; round < 3; round++)
      await Promise.all(connected.map((actor) => actor.ask({ cmd: 'pingreq' }, 'pingresp')));
  }

  checkArrivals() {
    const due = [...this.ledgers.values()].flatMap((ledger) => ledger.due.splice(0));
    for (const [id, { inbox }] of this.actors) {
      const own = due.filter(([client]) => client.id === id);
      const isOf = (message, { topic, payload }) =>
        message.topic === topic && message.payload === String(payload);
      for (const [, message, isOptional] of own) {
        const hasCome = inbox.some((packet) => isOf(message, packet));
        assert.ok(
          hasCome || isOptional,
          `the ledger has ${message.payload} go to ${id}, and Mosquitto has not`,
        );
        if (hasCome) message.receivers.add(id);
      }
      for (const packet of inbox.splice(0)) {
        const sources = own.map(([, message]) => message).filter((message) => isOf(message, packet));
        assert.ok(sources.length > 0, `Mosquitto sends ${packet.payload} to ${id}, and the ledger does not`);
        this.arrivals.set(id, [...(this.arrivals.get(id) ?? []), sources]);
      }
    }
  }

  async checkPredictions() {
    const { recorder } = this.proxy;
    for (const { latest, stays, prefix } of await devicesOf(recorder)) {
      const id = latest.origin.clientId;
      const ledger = this.ledgerOf(id);
      for (const topic of TOPICS) {
        const [truth, held] = [ledger.last.get(topic), recorder.model.topics.find(prefix + topic)];
        const retained = ledger.retained.get(topic);
        const author = retained?.hasExpired ? undefined : retained?.author;
        assert.equal(
          held?.retainedAt(recorder.now())?.sender?.clientId,
          author,
          `the author of what ${topic} retains`,
        );
        if (!truth || truth.hitch || (truth.isOfTakeover && truth.author === id)) continue;
        const fate = fateOf(held.sent, stays, recorder.now());
        if (fate.kind !== 'due' && !isRuledOut(fate)) continue;
        const wasSent = truth.receivers.has(id) || truth.causes.get(id).has('delivery-denied');
        this.score('predictions', wasSent === (fate.kind === 'due'), `${topic} for ${id} is ${fate.kind}`);
      }
    }
  }

  /** `causesNow` is asked after the answer, since one of the causes comes with time. */
  async ask(topic, id, causesNow) {
    const [first] = await why(this.proxy.recorder, topic, id);
    const causes = causesNow();
    const text = `why ${topic} for ${id}: ${first.code}: ${first.message}, and not ${causes.join(', ')}`;
    this.tally.codes.push(first.code);
    this.score('questions', first.code === 'unknown' || causes.includes(first.code), text);
    return first;
  }

  async askQuestions() {
    const id = this.random.pick(this.ids);
    // The rare causes are asked about first, or they would drown among the common ones.
    const isRare = (one) =>
      this.ledgerOf(id)
        .causes(one, id)
        .some((cause) => RARE.includes(cause));
    const topic =
      this.random.shuffled(TOPICS).find((one) => this.chance(70) && isRare(one)) ?? this.random.pick(TOPICS);
    const ledger = this.ledgerOf(id);
    const [client, message] = [ledger.clients.get(id), ledger.last.get(topic)];
    // Whether Mosquitto sent a will to the connection that it was closing cannot be told where a gate withholds it.
    if (
      !client ||
      (message?.isOfTakeover && topic === this.ledgerOf(id).clients.get(message.author).terms.hidden)
    )
      return;
    const first = await this.ask(topic, id, () => ledger.causes(topic, id));
    if (first.code === 'delivered' && message.isWill)
      assert.match(first.message, RegExp(`will of "${message.author}"`));
    if (this.ledgers.size === 1 && this.chance(30)) {
      const causes = [...ledger.clients.keys()].flatMap((one) => ledger.causes(topic, one));
      const isMissed =
        !message?.receivers.size || [...this.actors.keys()].some((one) => !ledger.covers(one, topic));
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
      await this.ask(undefined, id, () => (client.isHere ? present() : ['client-left']));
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
        this.score(
          'journeys',
          isRight,
          `the journey of ${entry.topic} ${sources[0].payload.trim()} to ${entry.origin.clientId} starts at ${publish?.clientId}, not ${sources[0].author}`,
        );
    }
  }

  score(what, isRight, text) {
    this.tally[what]++;
    assert.ok(isRight, text);
  }
}

/** Resolves to its counts, and to the story of its fault if it has one. */
function playHistory(seed) {
  return withScope(async (t) => {
    const random = new Random(seed);
    const tenants = random.below(4) === 0 ? ['ann', 'bob'] : ['ann'];
    const handlers = [GATES, ...(tenants.length > 1 ? [topicPrefix({ template: 'tenants/%u/' })] : [])];
    const { url: target, port } = await startMosquitto(t);
    const proxy = await startInspected(t, { target, handlers, bufferSize: 16 << 20 });
    const play = new Play(random, proxy, new Actor(port, 4), tenants);
    t.after(() => [play.witness, ...play.actors.values()].forEach(({ socket }) => socket.destroy()));
    await play.witness.ask({ cmd: 'connect', clientId: 'witness', keepalive: 0 }, 'connack');
    let fault;
    try {
      for (let step = 0; step < STEPS * tenants.length; step++) {
        await play.step();
        await play.checkPredictions();
        await play.askQuestions();
      }
      await play.checkJourneys();
    } catch (error) {
      fault = `History ${seed}: ${error.message}\n${play.story.map((line) => `  ${line}`).join('\n')}`;
    }
    return { ...play.tally, wasLate: play.wasLate, fault };
  });
}

/**
 * Resolves to counts, or fails with the story of each fault. Histories mostly wait, so many run at once. One that goes
 * wrong after a late step is played again: a true fault comes back, and few histories may need this.
 */
export async function playHistories({ seed, histories, also = [] }) {
  const seeds = [...Array.from({ length: histories }, (_, index) => seed * 10_000 + index), ...also];
  const [played, discarded] = [[], []];
  const work = async () => {
    for (let next; (next = seeds.shift()) !== undefined;) {
      let result = await playHistory(next);
      for (let plays = 1; result.fault && result.wasLate && plays < MAX_PLAYS; plays++) {
        discarded.push(result.fault);
        result = await playHistory(next);
      }
      played.push(result);
    }
  };
  await Promise.all(Array.from({ length: 12 }, work));

  const faults = played.flatMap(({ fault }) => fault ?? []);
  assert.ok(faults.length === 0, faults.join('\n\n'));
  assert.ok(
    discarded.length <= 2 + 0.05 * played.length,
    `${discarded.length} plays went wrong after a late step:\n\n${discarded.join('\n\n')}`,
  );
  const sum = (what) => played.reduce((total, one) => total + one[what], 0);
  const [questions, predictions, journeys] = ['questions', 'predictions', 'journeys'].map(sum);
  const codes = {};
  for (const code of played.flatMap((one) => one.codes)) codes[code] = (codes[code] ?? 0) + 1;
  assert.ok((codes.unknown ?? 0) <= 0.05 * questions, `${codes.unknown} of ${questions} answers are unknown`);
  return { questions, predictions, journeys, codes, discarded };
}
