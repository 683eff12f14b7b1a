// Schedules TLS handshakes during a connection storm. Node accepts one connection per turn of the event loop. If
// each turn also computed a handshake's signature, the storm would back up in the kernel's accept queue, which
// serves the oldest first and cannot tell who has given up. So accepting has priority, and connections wait for
// their handshake in a queue inside the process.

import type { Socket } from 'node:net';
import { Queue } from '../queue/queue.js';
import type { Arrival, Stage } from './arrival.js';

/**
 * The next handshake is delayed by at most this many accepts, or this many milliseconds, since accepts take time
 * too.
 */
const ACCEPT_PRIORITY = { accepts: 8, time: 10 };
const MAX_WAIT = 60_000;
const RECORD = { handshake: 0x16, headerSize: 5, maxSize: 5 + 16 * 1024 };

/**
 * Whether the bytes are enough for OpenSSL to answer or refuse: a complete record, or something that is not a
 * handshake.
 */
function isWholeRecord(bytes: Buffer): boolean {
  if (bytes[0] !== RECORD.handshake) return true;
  if (bytes.length < RECORD.headerSize) return false;
  return bytes.length >= Math.min(RECORD.headerSize + bytes.readUInt16BE(3), RECORD.maxSize);
}

/**
 * Starts at most one TLS handshake per event-loop turn, across all of a proxy's listeners, so that other traffic
 * keeps flowing.
 */
export class TlsScheduler {
  private readonly queue = new Queue('tls', () => 1);
  private hasAccepted = false;

  /** Called on each accept, which suggests that more connections are queued in the kernel. */
  noteAccept(): void {
    this.hasAccepted = true;
  }

  /** Wraps `handshake` so that it starts only when the ClientHello has arrived and the queue grants a slot. */
  wrap(handshake: Stage): Stage {
    return (socket, arrival) => {
      let hello: Buffer | undefined;
      let isQueued = false;
      // Keep reading while the connection waits, because that is the only way to notice a disconnect.
      const onData = (chunk: Buffer): void => {
        hello = hello ? Buffer.concat([hello, chunk]) : chunk;
        if (hello.length > RECORD.maxSize) socket.pause();
        if (isQueued || !isWholeRecord(hello)) return;
        isQueued = true;
        // Wait one more turn, because a disconnect that arrived with the ClientHello is only seen then.
        setImmediate(() => setImmediate(this.enqueue.bind(this, arrival, start)));
      };
      const start = (): void => {
        socket.off('data', onData).off('end', hangUp).pause().unshift(hello);
        arrival.enter(handshake, socket);
      };
      socket.on('data', onData).on('end', hangUp).resume();
    };
  }

  private enqueue(arrival: Arrival, start: () => void): void {
    if (arrival.hasLeft) return;
    const begin = (): void => {
      if (!arrival.hasLeft) start();
      // Node computes the signature in a tick that is queued before this one.
      process.nextTick(() => {
        this.freeAfterAccepts(ACCEPT_PRIORITY.accepts, performance.now() + ACCEPT_PRIORITY.time);
      });
    };
    const slot = this.queue.take(arrival, MAX_WAIT);
    if (slot) arrival.waitFor(slot, begin);
    else begin();
  }

  /** Frees the slot after the first event-loop turn with no accept, or when `count` or `deadline` runs out. */
  private freeAfterAccepts(count: number, deadline: number): void {
    setImmediate(() => {
      const { hasAccepted } = this;
      this.hasAccepted = false;
      if (hasAccepted && count > 1 && performance.now() < deadline)
        this.freeAfterAccepts(count - 1, deadline);
      else this.queue.free();
    });
  }
}

function hangUp(this: Socket): void {
  this.destroy();
}
