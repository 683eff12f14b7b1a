import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { createParser } from 'eventsource-parser';
import { generate, parser } from 'mqtt-packet';
import { chromium, firefox } from 'playwright-core';
import { createProxy } from '../../dist/lib/api.js';
import { createInspector } from '../../dist/lib/inspector/inspector.js';
import { startAedes } from '../support/brokers.js';
import { listen } from '../support/net.js';
import { findProgram } from '../support/programs.js';
import { Recording } from '../support/waiting.js';
import rules from './rules.js';

/**
 * A proxy with an inspector and the rules of rules.js, in this process. `closes` and `packets` record what the
 * inspector has already seen, and `log` what it logged.
 */
export async function startInspected(t, options = {}) {
  const { host = '127.0.0.1', token, bufferSize = 1 << 20, handlers = [] } = options;
  const target = options.target ?? (await startAedes(t)).url;
  const [log, closes, packets] = [new Recording(), new Recording(), new Recording()];
  const write = (fields, msg) => log.add({ ...fields, msg });
  const inspector = createInspector({ host, token, bufferSize, logger: { warn: write, error: write } });
  const observer = {
    packet: ({ id }, { type, direction }) => packets.add({ id, type, direction }),
    disconnect: ({ id }, reason) => closes.add({ id, ...reason }),
    rejection: (_peer, reason) => closes.add(reason),
    hookFailure: (_source, failure) => write(failure, 'hook failed'),
  };
  const proxy = createProxy({
    listeners: (options.listeners ?? ['mqtt://127.0.0.1:0']).map((url) => ({ url, target })),
    handlers: [inspector.handler, observer, rules, ...handlers],
  });
  const urls = await proxy.listen();
  const port = await listen(t, inspector.server);
  t.after(() => {
    inspector.close();
    return proxy.close(0);
  });
  const api = `http://127.0.0.1:${port}/api`;
  const get = async (path) => (await fetch(`${api}/${path}`)).json();
  const { server, handler: recorder } = inspector;
  return { url: urls[0], urls, port, api, get, log, closes, packets, server, recorder };
}

/** Wraps a socket to send and record mqtt-packet objects. It sends nothing by itself, not even acknowledgements. */
function rawPeer(socket, protocolVersion) {
  const peer = { socket, protocolVersion, got: new Recording() };
  const reader = parser(protocolVersion && { protocolVersion }).on('packet', (packet) => {
    peer.protocolVersion ??= packet.protocolVersion;
    peer.got.add(packet);
    peer.onPacket?.(packet);
  });
  socket.on('data', (bytes) => reader.parse(bytes)).on('error', () => {});
  peer.send = (packet) => socket.write(generate(packet, { protocolVersion: peer.protocolVersion }));
  peer.next = (cmd) => peer.got.first((packet) => packet.cmd === cmd);
  return peer;
}

/** Accepts every CONNECT, with `connack`'s fields, and leaves the rest to the test. `peers` has its connections. */
export async function startPuppetBroker(t, connack = {}) {
  const peers = new Recording();
  const server = createServer((socket) => {
    const peer = rawPeer(socket);
    peer.onPacket = ({ cmd }) => {
      if (cmd === 'connect') peer.send({ cmd: 'connack', returnCode: 0, reasonCode: 0, ...connack });
    };
    peers.add(peer);
  });
  return { url: `mqtt://127.0.0.1:${await listen(t, server)}`, peers };
}

/** Resolves once its CONNECT is answered, whatever the answer. */
export async function connectPuppet(t, url, fields) {
  const peer = rawPeer(connect(new URL(url).port, '127.0.0.1'), fields.protocolVersion ?? 4);
  t.after(() => peer.socket.destroy());
  peer.closed = once(peer.socket, 'close').catch(() => {});
  peer.send({ cmd: 'connect', protocolVersion: peer.protocolVersion, ...fields });
  await peer.next('connack');
  return peer;
}

/** Records a stream's events as `{ event, ...data }`. */
export async function follow(t, url) {
  const stop = new AbortController();
  t.after(() => stop.abort());
  const response = await fetch(url, { signal: stop.signal });
  const events = new Recording();
  const reader = createParser({ onEvent: ({ event, data }) => events.add({ event, ...JSON.parse(data) }) });
  const sink = new WritableStream({ write: (text) => reader.feed(text) });
  response.body
    .pipeThrough(new TextDecoderStream())
    .pipeTo(sink)
    .catch(() => {});
  return Object.assign(events, { status: response.status, stop: () => stop.abort() });
}

export function launchChromium(options) {
  const args = ['--disable-background-networking', '--disable-component-update', '--disable-quic'];
  return chromium.launch({ executablePath: findProgram('chromium'), args, ...options });
}

/**
 * Drives a stock Firefox through WebDriver BiDi. This is why playwright-core is pinned: from 1.65 on, it sends
 * `emulation.setMediaFeaturesOverride`, which Firefox ESR 153 lacks.
 */
export function launchFirefox(options) {
  return firefox.launch({ channel: 'moz-firefox', executablePath: findProgram('firefox-esr'), ...options });
}
