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

export interface ArrivalSink {
  /** `elapsed` is the time that the transport's handshakes took. */
  accept(stream: Duplex, origin: Origin, local: Address, elapsed: number): void;
  reject(origin: Origin, fault: ArrivalFault, message: string, kind?: FailureKind): void;
}

/** A connection on its way through the PROXY header, TLS and the WebSocket upgrade, all under one deadline. */
export class Arrival {
  private startedAt = performance.now();
  private readonly local: Address;
  private timer: NodeJS.Timeout;
  private readonly onClose = (): void => {
    // The stage that is under way may yet report a better reason.
    setImmediate(this.hungUp.bind(this));
  };

  constructor(
    readonly socket: Socket,
    public origin: Origin,
    private readonly timeout: number,
    private readonly sink: ArrivalSink,
    /** The arrivals that are under way; this one is among them until it is settled. */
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

  /** The deadline stands still meanwhile, since the delay is not the client's. */
  waitFor(turn: Promise<void>, goOn: () => void): void {
    const used = performance.now() - this.startedAt;
    clearTimeout(this.timer);
    turn.then(
      () => {
        this.startedAt = performance.now() - used;
        if (!this.hasLeft) this.timer = this.failAfter(Math.max(this.timeout - used, 0));
        goOn();
      },
      (error: unknown) => {
        if (!this.hasLeft) this.reject('throttled', (error as TurnedAway).message);
      },
    );
  }

  accept(stream: Duplex): void {
    // A connection that has served HTTP requests first starts afresh.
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

  /** Rejects, for a caller that has an answer to send before it closes the socket. */
  report(fault: ArrivalFault, message: string, kind?: FailureKind): void {
    if (this.settle()) this.sink.reject(this.origin, fault, message, kind);
  }

  /** Ends the deadline. Returns false if that had already happened. */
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

/** One handshake. It passes the stream that it has unwrapped to the next, or rejects the arrival. */
export type Stage = (stream: Socket, arrival: Arrival) => void;
