// Devices that all reconnect at once, and retry until they are accepted.

import { once } from 'node:events';
import { connect } from 'node:net';
import { Duplex } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { connectPacket } from './peers.js';

/** In milliseconds. The first tries are spread over one pause, as those of a fleet that has been retrying are. */
const RETRY_PAUSE = 1000;
/** With more attempts per turn of the event loop, this process would be slow to handle the proxy's answers. */
const TRIES_PER_TURN = 10;

/**
 * A dialogue is one device's handshake. `hello` is its first bytes, `receive` takes the proxy's bytes, and it writes to
 * `socket`.
 */
function plainDialogue(number, onConnack) {
  return { hello: connectPacket(number), receive: onConnack };
}

async function tlsDialogue(number, onConnack, secureContext) {
  const wire = new Duplex({
    read() {},
    write(chunk, _encoding, done) {
      if (dialogue.hello) dialogue.socket.write(chunk);
      else wire.emit('hello', (dialogue.hello = Buffer.from(chunk)));
      done();
    },
  });
  const dialogue = { receive: (chunk) => wire.push(chunk) };
  const tls = connectTls({ socket: wire, host: '127.0.0.1', secureContext });
  tls.once('secureConnect', () => tls.write(connectPacket(number)));
  tls.once('data', onConnack).on('error', () => {});
  if (!dialogue.hello) await once(wire, 'hello');
  return dialogue;
}

/**
 * Prepares the devices, and resolves to a function that starts them. That function resolves once all are accepted, or
 * after `limit` ms. A device disconnects after `patience` ms with no CONNACK. It reuses an unanswered hello, because
 * generating thousands a second would make this process the bottleneck instead of the proxy.
 */
export async function returningFleet(scope, port, { devices, patience, limit, secureContext }) {
  const sockets = new Set();
  const inside = new Set();
  const due = [];
  let [tries, isOver, end, fail] = [0, false];
  scope.after(() => {
    isOver = true;
    for (const socket of sockets) socket.destroy();
  });

  function dialogueOf(number) {
    const onConnack = (connack) => {
      if (connack[3] !== 0) fail(new Error(`u${number} was refused: ${connack.toString('hex')}`));
      if (inside.add(number).size === devices) end();
    };
    return (secureContext ? tlsDialogue : plainDialogue)(number, onConnack, secureContext);
  }

  function launch() {
    for (const [number, dialogue] of due.splice(0, TRIES_PER_TURN)) attempt(number, dialogue);
    if (due.length > 0) setImmediate(launch);
  }

  function tryAfter(delay, number, dialogue) {
    setTimeout(() => due.push([number, dialogue]) === 1 && setImmediate(launch), delay);
  }

  function attempt(number, dialogue) {
    if (isOver) return;
    tries++;
    const socket = (dialogue.socket = connect({ host: '127.0.0.1', port, noDelay: true }));
    const timer = setTimeout(() => inside.has(number) || socket.destroy(), patience);
    let isAnswered = false;
    sockets.add(socket.on('error', () => {}));
    socket.write(dialogue.hello);
    socket.on('data', (chunk) => {
      isAnswered = true;
      dialogue.receive(chunk);
    });
    socket.on('close', async () => {
      clearTimeout(timer);
      sockets.delete(socket);
      inside.delete(number);
      if (!isOver) tryAfter(RETRY_PAUSE, number, isAnswered ? await dialogueOf(number) : dialogue);
    });
  }

  const dialogues = await Promise.all(Array.from({ length: devices }, (_, number) => dialogueOf(number)));
  return () =>
    new Promise((resolve, reject) => {
      const startedAt = performance.now();
      end = () => resolve({ seconds: (performance.now() - startedAt) / 1000, inside: inside.size, tries });
      fail = reject;
      setTimeout(end, limit).unref();
      for (const [number, dialogue] of dialogues.entries())
        tryAfter((RETRY_PAUSE * number) / devices, number, dialogue);
    });
}
