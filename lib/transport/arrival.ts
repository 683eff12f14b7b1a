import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { TurnedAway } from '../queue/queue.js';
import type { Failure, FailureKind } from '../support/connection-errors.js';
import { type Address, localAddress, type Origin } from './origin.js';

export type ArrivalFault =
  | 'handshake-failed'
  | 'connect-timeout'
  | 'too-many-connections'
  | 'throttled'
  | 'client-closed'
  | 'shutdown';

/** Receives the outcome of each connection's transport handshakes. */
export interface ArrivalSink {
  /** `elapsed` is the time that the transport's handshakes took. */
  accept(stream: Duplex, origin: Origin, local: Address, elapsed: number): void;
  reject(origin: Origin, fault: ArrivalFault, message: string, kind?: FailureKind): void;
}

/**
 * A new connection while it goes through the PROXY header, TLS and the WebSocket upgrade, which share one deadline.
 */
export class Arrival {
  /** Whether the client's certificate is known only from the PROXY header of a trusted proxy. */
  isCertificateProxied = false;
  private startedAt = performance.now();
  private readonly local: Address;
  private timer: NodeJS.Timeout;
  private readonly onClose = (): void => {
    // Deferred, because the current stage may still report a more specific reason.
    setImmediate(this.hungUp.bind(this));
  };

  constructor(
    readonly socket: Socket,
    public origin: Origin,
    private readonly timeout: number,
    private readonly sink: ArrivalSink,
    /** The listener's unfinished arrivals. This one stays in the set until it is settled. */
    private readonly pending: Set<Arrival>,
  ) {
    this.local = localAddress(socket);
    this.timer = this.failAfter(timeout);
    socket.on('close', this.onClose);
    pending.add(this);
  }

  get hasLeft(): boolean {
    return this.socket.destroyed;
  }

  enter(stage: Stage, stream: Socket): void {
    try {
      stage(stream, this);
    } catch (error) {
      this.reject('handshake-failed', `the listener failed: ${String(error)}`);
    }
  }

  /** Waits for a queue slot. The deadline is paused meanwhile, since the delay is not the client's fault. */
  waitFor(slot: Promise<void>, proceed: () => void): void {
    const used = performance.now() - this.startedAt;
    clearTimeout(this.timer);
    slot.then(
      () => {
        this.startedAt = performance.now() - used;
        if (!this.hasLeft) this.timer = this.failAfter(Math.max(this.timeout - used, 0));
        proceed();
      },
      (error: unknown) => {
        if (!this.hasLeft) this.reject('throttled', (error as TurnedAway).message);
      },
    );
  }

  accept(stream: Duplex): void {
    // If the connection served plain HTTP requests first, it is already settled, and gets a full connect timeout.
    const elapsed = this.settle() ? performance.now() - this.startedAt : 0;
    this.sink.accept(stream, this.origin, this.local, elapsed);
  }

  reject(fault: ArrivalFault, message: string, kind?: FailureKind): void {
    this.report(fault, message, kind);
    this.socket.destroy();
  }

  failHandshake({ message, kind }: Failure): void {
    this.reject('handshake-failed', message, kind);
  }

  hungUp(): void {
    this.reject('client-closed', 'the client closed the connection');
  }

  /** Like `reject`, but leaves the socket open so that the caller can send a response first. */
  report(fault: ArrivalFault, message: string, kind?: FailureKind): void {
    if (this.settle()) this.sink.reject(this.origin, fault, message, kind);
  }

  /** Cancels the deadline and stops tracking the connection. Returns false if it was already settled. */
  settle(): boolean {
    clearTimeout(this.timer);
    this.socket.off('close', this.onClose);
    return this.pending.delete(this);
  }

  private failAfter(delay: number): NodeJS.Timeout {
    return setTimeout(() => {
      this.reject('connect-timeout', `the client did not finish its handshake within ${this.timeout} ms`);
    }, delay);
  }
}

/** One handshake step. It passes the unwrapped stream to the next stage, or rejects the arrival. */
export type Stage = (stream: Socket, arrival: Arrival) => void;
