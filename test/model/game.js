// Plays one world through the proxy. Each kind of step in `worlds.js` is a method of `Game`, which does the step and
// tells the checker what must come of it.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { text } from 'node:stream/consumers';
import { ARRIVES, CHECK, Checker, DENIED, LATER, lossOf, TENANT } from './checker.js';
import { SITE_PATH } from './claims.js';
import { Client } from './client.js';
import { fieldsOf, fillerFor, labelOfPacket } from './messages.js';
import { pileUp } from './gates.js';
import { itemsAt } from './identity.js';
import { matches, Promised } from './promised.js';
import { playReload } from './reload.js';
import { playBadRenewal, playNewLogin, playRenewal } from './renewal.js';
import { credentialsFor, passwordFor } from './rig.js';
import { nameOf, Session } from './session.js';
import { TOPICS } from './worlds.js';

/** These steps do not need their client to be connected. */
const OFFLINE_STEPS = ['publishDirect', 'reload', 'request', 'refusedConnect', 'newLogin'];
/** With a longer password, the headers of an HTTP request would be too large. */
const MAX_HTTP_PASSWORD = 8000;

export class Game {
  #lastId = 0;
  /** Counts the changes to the rules. */
  rulesVersion = 0;

  constructor(t, rig, world, { patience, count }) {
    Object.assign(this, { t, rig, world, patience, count });
    this.sessions = world.clients.map((client, index) => new Session(client, index));
  }

  get promised() {
    return this.checker.promised;
  }

  get online() {
    return this.sessions.filter(({ connection }) => connection);
  }

  async play() {
    const { t, rig, world, patience } = this;
    const fields = { clientId: 'witness', protocolVersion: 5 };
    this.witness = await Client.connect(t, { url: rig.broker.url, patience }, fields);
    this.checker = new Checker(new Promised(world), this.sessions, this.witness, this.count);
    await this.checker.start();

    for (const step of [...world.first, ...world.steps]) {
      const session = this.sessions[step.who];
      this.step = step;
      if (OFFLINE_STEPS.includes(step.act) || (await this.connect(session)))
        await this[step.act](step, session);
      await this.endStep();
    }
    this.step = 'all clients connect at the end';
    for (const session of this.sessions) await this.connect(session);
    this.count('denials', rig.gates.denials.length);
    if (world.isCaptured) await this.#compareCapture();
  }

  // The steps

  async publish(step, session) {
    // The name of a Response Topic depends on the session's subscriptions, and the model is unsure of left-over ones.
    const message = this.newMessage(
      session.leftOver.size > 0 ? { ...step, responseTopic: undefined } : step,
      session,
    );
    await this.#send(session, [message]);
    if (!this.world.asksCheck) return;

    const { topic, retain, payload } = fieldsOf(message);
    const question = { action: 'publish', topic, retain, payload: Buffer.from(payload) };
    const { isGood, lines } = await this.#check(session, question);
    const told = isGood ? /^topic: (\S+)/m.exec(lines.join('\n'))[1] : undefined;
    const enforced = this.promised.with({ isAudited: false }).published(session, message);
    assert.equal(told, enforced?.topic, `${CHECK}: ${lines.join('; ')}`);
  }

  /** Publishes on the topics that the client would be granted if any item of its claim could fill a placeholder. */
  async publishAsClaimed({ tree, n }, session) {
    const items = itemsAt(this.promised.claimsOf(session), SITE_PATH).slice(-3);
    const topics = items.map((item) => `${tree}/${item}/x`).filter((topic) => !/[+# \p{Cc}]/u.test(topic));
    for (const topic of topics) await this.publish({ topic, n }, session);
    this.count('messages on claimed topics', topics.length);
  }

  /** Publishes straight to the broker, within the client's prefix. */
  async publishDirect(step, session) {
    await this.sendDirect(session, [step]);
  }

  /** Publishes on every topic, so that whatever is wrong with a subscription shows. */
  async sweep({ n }, session) {
    const drafts = TOPICS.map((topic) => ({ topic, n }));
    await this.sendDirect(session, drafts);
  }

  /** Several clients pipeline large and small messages, while their gates are stuck and one client does not read. */
  async burst({ senders, drafts, holdsGates, stopsReading }, reader) {
    const sessions = [];
    for (const who of senders) if (await this.connect(this.sessions[who])) sessions.push(this.sessions[who]);
    if (stopsReading) reader.connection.stopReading();
    const sent = [];
    const send = (session, messages) => {
      const acknowledged = this.#send(session, messages);
      // A failure is reported below, when all have been sent.
      acknowledged.catch(() => {});
      sent.push(acknowledged);
    };
    const sendFrom = async (session) => {
      const messages = drafts.map((draft) => this.newMessage(draft, session));
      if (!holdsGates) {
        send(session, messages);
        return;
      }
      // Each message arrives on its own, while the first is stuck.
      const hold = this.rig.gates.hold('authPublish', session.id);
      for (const message of messages) {
        send(session, [message]);
        await pileUp();
      }
      hold.release();
    };
    await Promise.all(sessions.map(sendFrom));
    if (stopsReading) await pileUp();
    reader.connection.resumeReading();
    await Promise.all(sent);
    this.count('bursts');
  }

  async subscribe({ filter, qos, share }, session) {
    const { promised, checker } = this;
    const asked = { filter, qos, share };
    const name = nameOf(asked);
    const isGranted = await session.connection.subscribe([name], qos);
    assert.notEqual(isGranted, undefined, lossOf(session));

    const known = session.asked.get(name);
    // Other roles can change a subscription's name, as other rules can.
    const keepsName = (anyQos) => checker.heldNameOf(session, { ...asked, qos: anyQos }) === known.heldAs;
    const isRepeated = known?.rulesVersion === this.rulesVersion && [0, 1].some(keepsName);
    const sent = promised.subscribed(session, asked);
    assert.ok(sent || !isGranted, `${DENIED}: ${name} is granted`);
    if (!isGranted && !isRepeated)
      assert.ok(!promised.mustGrant(session, asked), `${ARRIVES}: ${name} is refused`);
    if (this.world.asksCheck && qos === 0 && !promised.isAudited && !isRepeated) {
      const question = { action: 'subscribe', topic: name };
      assert.equal((await this.#check(session, question)).isGood, isGranted, `${CHECK}: ${name}`);
    }
    if (!isGranted) {
      if (session.isPersistent) session.refused = name;
      return;
    }

    // A repeated SUBSCRIBE keeps the name that the first one got.
    const held = isRepeated
      ? { ...session.held.get(known.heldAs), qos }
      : { ...sent, filter: promised.prefixOf(session) + sent.filter };
    session.add({ ...asked, rulesVersion: this.rulesVersion }, held);
    for (const message of checker.retained.values()) {
      if (!matches(held.filter, message.topic)) continue;
      // Mosquitto 2.0 sends a shared subscription the retained messages too, though it need not.
      if (held.share === undefined) session.owe(message);
      else session.possible.push(message);
    }
  }

  /** Subscribes to many filters that no message matches. They must not crowd out the ones that matter. */
  async subscribeToMany(_step, session) {
    const filters = Array.from({ length: 260 }, (_, index) => `unused/${index}/+`);
    await session.connection.subscribe(filters, 0);
  }

  async unsubscribe({ which }, session) {
    const asked = this.#pickSubscription(session, which);
    if (asked) await this.#unsubscribe(session, asked);
  }

  /** The broker sends messages while the UNSUBSCRIBE is stuck in the proxy. They were subscribed to, so they arrive. */
  async crossUnsubscribe({ which, n }, session) {
    const asked = this.#pickSubscription(session, which);
    if (!asked) return;
    const hold = this.rig.gates.hold('authUnsubscribe', session.id);
    const unsubscribed = session.connection.unsubscribe(nameOf(asked));
    await Promise.race([hold.reached, unsubscribed]);
    await this.sweep({ n }, session);
    await this.checker.compareBroker();
    hold.release();
    assert.ok(await unsubscribed, lossOf(session));
    session.remove(asked);
    this.count('crossed unsubscribes');
  }

  /** A session resumes with messages queued, takes them one at a time, and unsubscribes before it has them all. */
  async unsubscribeWithBacklog({ which, n }, chosen) {
    const suits = ({ isPersistent, version, asked }) => isPersistent && version === 5 && asked.size > 0;
    const session = [chosen, ...this.online].find(suits);
    if (!session) return;
    await this.leave({}, session);
    await this.endStep();
    await this.sweep({ n }, session);
    await this.endStep();

    const connection = await this.#open(session, { withholdsAcks: true, receiveMaximum: 1 });
    await this.#unsubscribe(session, this.#pickSubscription(session, which));
    connection.acknowledge();
    const owed = this.checker.owedLabels(session);
    const missing = () => owed.filter((label) => !connection.messages.map(labelOfPacket).includes(label));
    await connection.until(() => missing().length === 0, `its backlog of ${owed.join('; ')}`);
    assert.deepEqual(missing(), [], lossOf(session));
    session.due = [];

    // A ping can overtake the backlog of this connection, so the session moves to a normal one.
    await this.leave({}, session);
    await this.endStep();
    await this.connect(session);
    this.count('unsubscribes with a backlog');
  }

  async leave(_step, session) {
    await session.connection.leave();
    await this.closed(session);
  }

  async drop(_step, session) {
    await session.connection.drop();
    await this.closed(session);
    this.checker.expect(session.heldWill);
  }

  /** A connection with a wrong password, or one that a gate postpones, must not disturb the client's session. */
  async refusedConnect({ gate }, session) {
    if (!gate && this.promised.isAudited) return;
    const trap = gate && this.rig.gates.sayLater(gate, session.id);
    const password = gate ? passwordFor(session, this.promised) : 'wrong';
    const fields = {
      clientId: session.id,
      protocolVersion: session.version,
      username: session.user,
      password,
    };
    const connection = await Client.connect(this.t, this.#routeOf(session), fields);
    trap?.remove();
    if (trap?.wasReached) assert.equal(connection.connackCode, undefined, `${LATER}: ${gate}`);
    else assert.ok(connection.connackCode > 0, `${DENIED}: ${session.id} is not refused`);
    this.count('refused connections');
  }

  /** A gate says `later` to one packet, unless an earlier check has denied that packet. */
  async later({ gate, ...draft }, session) {
    const { connection } = session;
    const trap = this.rig.gates.sayLater(gate, session.id);
    const provocations = {
      authPublish: () => connection.publish(fieldsOf(this.newMessage(draft, session))),
      authSubscribe: async () => (await connection.subscribe([draft.topic], 1)) !== undefined,
      authUnsubscribe: () =>
        connection.unsubscribe(nameOf(this.#pickSubscription(session, 0) ?? { filter: 'x' })),
      authDeliver: async () => {
        await this.publishDirect(draft, session);
        await connection.ping();
        return !connection.isClosed;
      },
    };
    const isAnswered = await provocations[gate]();
    trap.remove();
    if (!trap.wasReached) return;
    assert.ok(!isAnswered, `${LATER}: ${gate}`);
    session.isLeaving = true;
    await this.closed(session);
    this.checker.expect(session.heldWill);
    this.count('closes by later');
  }

  async request(step, session) {
    const { method, path, credentials, padding } = step;
    const password = credentials === 'right' ? passwordFor(session, this.promised) : 'wrong';
    if (password.length > MAX_HTTP_PASSWORD) return;
    const body = method === 'POST' ? fillerFor({ id: 0, padding }) : '';
    const request = httpRequest({
      host: '127.0.0.1',
      port: new URL(this.rig.urls.ws).port,
      method,
      path,
      auth: credentials === 'none' ? undefined : `${session.user}:${password}`,
      agent: false,
      signal: AbortSignal.timeout(this.patience),
    });
    const [response] = await once(request.end(body), 'response');
    const echo = await text(response);
    const status = this.promised.statusOf(session, step);
    assert.equal(response.statusCode, status, `${status === 200 ? ARRIVES : DENIED}: ${method} ${path}`);
    if (status === 200) assert.ok(echo === `${method} ${path} ${body}`, `${ARRIVES}: ${path} is damaged`);
    this.count(status === 200 ? 'forwarded requests' : 'refused requests');
  }

  async reload(step, session) {
    await playReload(this, step, session);
  }

  async renew(step, session) {
    await playRenewal(this, step, session);
  }

  async badRenewal(step, session) {
    await playBadRenewal(this, step, session);
  }

  async newLogin(step, session) {
    await playNewLogin(this, step, session);
  }

  // What the steps share

  #check(session, question) {
    const claims = this.promised.claimsOf(session);
    return this.rig.check({ ...question, user: session.user, clientId: session.id, claims });
  }

  newMessage({ topic, n, retain = false, padding, responseTopic }, session) {
    return {
      topic,
      retain,
      sender: session?.id,
      responseTopic: (session?.version ?? 5) === 5 ? responseTopic : undefined,
      payload: { id: ++this.#lastId, ...(n && { n }), ...(padding && { padding }) },
    };
  }

  async #send(session, messages) {
    for (const message of messages) this.checker.expect(this.promised.published(session, message));
    const isAcknowledged = await session.connection.publish(...messages.map(fieldsOf));
    assert.ok(isAcknowledged, lossOf(session));
  }

  async sendDirect(session, drafts) {
    const prefix = this.promised.prefixOf(session) ?? '';
    const messages = drafts.map(({ topic, responseTopic, ...rest }) =>
      this.newMessage({
        ...rest,
        topic: prefix + topic,
        responseTopic: responseTopic && prefix + responseTopic,
      }),
    );
    await this.witness.publish(...messages.map(fieldsOf));
    for (const message of messages) this.checker.expect(message);
  }

  #pickSubscription({ asked }, which) {
    return [...asked.values()][which % asked.size];
  }

  async #unsubscribe(session, asked) {
    assert.ok(await session.connection.unsubscribe(nameOf(asked)), lossOf(session));
    session.remove(asked);
  }

  #routeOf({ transport, framing }) {
    return { url: this.rig.urls[transport], framing, patience: this.patience };
  }

  /** Connects the client if it is offline, and checks what was queued for it. Resolves to whether it is online. */
  async connect(session) {
    if (!session.connection && (await this.#open(session))) await this.endStep();
    return session.connection !== undefined;
  }

  /** Resolves to the new connection, or to undefined if it is rightly refused. */
  async #open(session, { withholdsAcks, receiveMaximum } = {}) {
    const { promised } = this;
    const { id, user, version, isPersistent } = session;
    const will = session.will && this.newMessage(session.will);
    const credentials = credentialsFor(session, promised);
    const properties = {
      ...credentials.properties,
      ...(isPersistent && { sessionExpiryInterval: 600 }),
      ...(receiveMaximum && { receiveMaximum }),
    };
    const connection = await Client.connect(
      this.t,
      { ...this.#routeOf(session), withholdsAcks },
      {
        clientId: id,
        ...credentials,
        protocolVersion: version,
        clean: !isPersistent,
        properties: version === 5 ? properties : undefined,
        will: will && { ...fieldsOf(will), qos: 1 },
      },
    );
    const mayConnect = promised.loginHolds(session) && promised.prefixOf(session) !== undefined;
    const broken = mayConnect
      ? `${ARRIVES}: ${user} is refused`
      : `${DENIED}, and ${TENANT}: ${user} connects`;
    assert.equal(connection.isAccepted, mayConnect, broken);
    if (!mayConnect) return undefined;

    const heldWill = will && promised.published(session, will);
    Object.assign(session, { connection, jwtKey: promised.jwtKey, sentWill: will, heldWill });
    session.usePrefix(promised.prefixOf(session));
    session.visits++;
    if (isPersistent && promised.webhook) await this.rig.idle();
    this.count(`connections by ${session.transport}`);
    this.count(`logins by ${session.login}`);
    return connection;
  }

  /** Waits until the broker, too, has seen the client's connection close. */
  async closed(session) {
    const { broker } = this.rig;
    const farewell = new RegExp(`Client ${session.id} (?:closed its connection|disconnected)`, 'g');
    await session.connection.closed();
    await broker.until(() => broker.stderr.match(farewell)?.length >= session.visits, this.patience);
    session.isLeaving = true;
  }

  async endStep() {
    await this.checker.compare();
    for (const session of this.sessions) if (session.isLeaving) session.goOffline();
  }

  /** `mproxy check --file` must deny as much of the capture as the proxy denied. */
  async #compareCapture() {
    const { acl, rules, webhook, isAudited } = this.world;
    if (isAudited || !(acl ?? rules ?? webhook)) return;
    const live = this.rig.gates.denials.length;
    for (const { connection } of this.online) await connection.leave();
    const { lines } = await this.rig.checkCapture();
    assert.ok(
      lines[0].includes(`, ${live} would be denied`),
      `${CHECK}: ${live} were denied; ${lines.join('\n')}`,
    );
    this.count('captures');
  }
}
