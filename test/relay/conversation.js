// A relay between two in-memory ends, so that a test can read "the device sends…, the broker gets…".

import assert from 'node:assert/strict';
import { Duplex } from 'node:stream';
import { test } from 'node:test';
import { install } from '@sinonjs/fake-timers';
import { createHooks } from '../../dist/lib/hooks/hooks.js';
import { createContext } from '../../dist/lib/relay/context.js';
import { Relay } from '../../dist/lib/relay/relay.js';
import { CONNACK, CONNECT, toBytes } from '../support/bytes.js';

/** Whether the relay, or a gate, waits for a turn of the event loop. How many turns it takes depends on the clock. */
export const hasWorkLeft = () => process.getActiveResourcesInfo().includes('Immediate');

/** Lets the relay do all that it can without a timer. */
export async function settle() {
  do await new Promise(setImmediate);
  while (hasWorkLeft());
}

/** Stops the clock. Returns a function that moves it on by some milliseconds. */
export function fakeClock(t) {
  let now = 1000;
  const toFake = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval'];
  // A relay may have set a timer before the clock stopped.
  const clock = install({ toFake, shouldClearNativeTimers: true });
  t.after(() => clock.uninstall());
  t.mock.method(performance, 'now', () => (now += 1e-6));
  return async (milliseconds) => {
    for (let left = milliseconds; left > 0; left -= 50) {
      now += Math.min(left, 50);
      clock.tick(Math.min(left, 50));
      await null;
    }
    await settle();
  };
}

/** A promise with its `resolve` on it, for a gate that a test answers by hand. */
export function deferred() {
  let resolve;
  return Object.assign(new Promise((settle) => (resolve = settle)), { resolve });
}

const spaced = (bytes) => bytes.toString('hex').replace(/..(?!$)/g, '$& ');

class End {
  /** Each write since the last `take()`. */
  writes = [];
  isFrozen = false;
  #thaw;

  constructor(cut) {
    this.cut = cut;
    this.stream = new Duplex({
      highWaterMark: 16 * 1024,
      read() {},
      write: (chunk, _encoding, done) => {
        this.writes.push(Buffer.from(chunk));
        if (this.isFrozen) this.#thaw = done;
        else done();
      },
    });
    // As reuse would, so that any test shows a chunk that was let go too early.
    this.stream.release = (chunk, receiver) => receiver.writableLength === 0 && chunk.fill(0xee);
  }

  get isClosed() {
    return this.stream.writableEnded || this.stream.destroyed;
  }

  push(bytes) {
    for (const chunk of this.cut(Buffer.from(toBytes(bytes)))) this.stream.push(chunk);
  }

  async sends(bytes) {
    this.push(bytes);
    await settle();
  }

  take() {
    return Buffer.concat(this.writes.splice(0));
  }

  /** Asserts that exactly these bytes arrived since the last look. */
  gets(bytes) {
    const [actual, expected] = [this.take(), toBytes(bytes)];
    if (expected.length < 1000) assert.equal(spaced(actual), spaced(expected));
    else assert.ok(actual.equals(expected), `got ${actual.length} bytes, expected other ${expected.length}`);
  }

  getsNothing() {
    this.gets('');
  }

  async thaws() {
    this.isFrozen = false;
    const thaw = this.#thaw;
    this.#thaw = undefined;
    thaw?.();
    await settle();
  }

  async hangsUp() {
    this.stream.push(null);
    await settle();
  }

  async breaks(code = 'ECONNRESET') {
    this.stream.destroy(Object.assign(new Error(`read ${code}`), { code }));
    await settle();
  }
}

export class Conversation {
  isDialled = false;
  isReleased = false;
  /** The reasons given to `disconnect` and `rejection`. */
  closes = [];
  failures = [];
  denials = [];

  constructor({ handlers = [], hookTimeout = 5000, cut = (bytes) => [bytes], ...options } = {}) {
    this.device = new End(cut);
    this.broker = new End(cut);
    const recorder = {
      disconnect: (_client, reason) => this.closes.push(reason),
      rejection: (_peer, reason) => this.closes.push(reason),
      hookFailure: (_client, failure) => this.failures.push(failure),
      denial: (_client, denial) => this.denials.push(denial),
    };
    const own = createContext({
      hooks: createHooks([...handlers, recorder], hookTimeout),
      denyAction: 'drop',
      // So that each ending shows its code; outages.test.js has the default.
      outageReply: 'code',
      connectTimeout: 10_000,
      maxPacketSize: 32 * 1024 * 1024,
      maxBuffered: 256 * 1024 * 1024,
      ...options,
    });
    const context = (this.context = {
      ...own,
      budget: options.budget ?? own.budget,
      connectRate: options.connectRate,
    });
    this.relay = new Relay({ address: '192.0.2.1', port: 1, transport: 'tcp' }, undefined, context, {
      dial: () => ((this.isDialled = true), { stream: this.broker.stream }),
      admit: (client) => (this.client = client),
      dismiss() {},
      release: () => (this.isReleased = true),
    });
    this.relay.start(this.device.stream);
  }

  async connects(version = 4, connect = CONNECT[version], connack = CONNACK[version]) {
    await this.device.sends(connect);
    await this.broker.sends(connack);
    this.broker.take();
    this.device.gets(connack);
    return this;
  }

  /** Asserts that the connection has ended, once, with this code. `detail` is its kind, or a pattern for its message. */
  closed(code, detail = /./) {
    assert.deepEqual(
      this.closes.map((reason) => reason.code),
      [code],
    );
    if (typeof detail === 'string') assert.equal(this.closes[0].kind, detail);
    else assert.match(this.closes[0].message, detail);
    assert.ok(this.device.isClosed && (!this.isDialled || this.broker.isClosed), 'both sides are closed');
  }

  isOpen() {
    assert.deepEqual(this.closes, []);
    assert.ok(!this.device.isClosed && !this.broker.isClosed);
  }
}

/** Gates that answer a turn later must give the same conversation. */
function delayed(handler) {
  const later = (gate) => (client, subject) =>
    new Promise(process.nextTick).then(() => gate(client, subject));
  const members = Object.entries({ ...handler, needsPayload: handler.needsPayload });
  return Object.fromEntries(
    members.map(([hook, value]) => [hook, hook.startsWith('auth') ? later(value) : value]),
  );
}

const byteByByte = (bytes) => (bytes.length > 5000 ? [bytes] : Array.from(bytes, (byte) => Buffer.of(byte)));

const FEEDS = {
  whole: (options) => options,
  'a byte at a time': (options) => ({ ...options, cut: byteByByte }),
  'with async gates': (options) => ({ ...options, handlers: options.handlers?.map(delayed) }),
};

/** Runs `script(open, t)` under each way of feeding it. `open(options)` starts a Conversation. */
export function conversation(name, script) {
  for (const [feed, adapt] of Object.entries(FEEDS)) {
    test(`${name} (${feed})`, (t) =>
      script((options = {}) => {
        const started = new Conversation(adapt(options));
        t.after(() => started.relay.destroy());
        return started;
      }, t));
  }
}

/** Denies every topic and filter that starts with `x`. */
const notX = (_client, { topic }) => !topic.startsWith('x');
export const DENY_X = {
  name: 'deny-x',
  authPublish: notX,
  authDeliver: notX,
  authSubscribe: notX,
  authUnsubscribe: notX,
};

/** Looks at all that a gate can see, and changes nothing. */
const read = (_client, subject) => void JSON.stringify(subject);
export const READER = {
  authConnect: read,
  authPublish: read,
  authDeliver: read,
  authSubscribe: read,
  authUnsubscribe: read,
  packet: (_client, event) => [event.packet, event.after, event.reasonNames],
};
