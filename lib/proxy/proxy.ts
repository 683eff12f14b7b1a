import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { contextFor, type Limits, limitsOf, type ListenerOptions, type ProxyOptions } from './options.js';
import { CloseError } from '../hooks/close-reason.js';
import type { Budget, Buffered } from '../memory/budget.js';
import { memoryGuard, type MemoryHolder } from '../memory/guard.js';
import type { RelayContext } from '../relay/context.js';
import type { Client, Peer } from '../hooks/handler.js';
import { Relay, type RelayHost } from '../relay/relay.js';
import type { Link } from '../relay/link/link.js';
import type { TrafficCount } from '../relay/link/reporter.js';
import { AddressSet } from '../support/address-set.js';
import { timerDelay } from '../support/milliseconds.js';
import { Dialer } from '../transport/dialer.js';
import { Listener } from '../transport/listener.js';
import { type Address, remoteAddress } from '../transport/origin.js';
import { asByteStream } from '../transport/socket-stream.js';
import type { Target } from '../transport/target.js';
import { TlsScheduler } from '../transport/tls-scheduler.js';

/**
 * For a gradual shutdown: the milliseconds between rounds of closes, and the share of its time that may first be
 * spent accepting connections that the kernel has already queued.
 */
const SPREAD = { step: 10, accepting: 0.25 };

export interface MqttProxy {
  /** The clients whose CONNECT has been read, and that have not been closed. */
  readonly clients: ReadonlySet<Client>;
  /**
   * Starts every listener, or none. Resolves to their URLs, in order, with the ports that they got.
   * A proxy listens once: a second call rejects, also after `close()` or a failure. Create a new proxy to try again.
   */
  listen(): Promise<string[]>;
  /**
   * Stops listening, delivers what has been read, and closes the connections: all at once, or evenly over `spread`
   * ms. Any that are still open `timeout` ms after that (10,000 by default) are destroyed.
   */
  close(timeout?: number, spread?: number): Promise<void>;
  /** Serves a connection that you accepted yourself, with the proxy's `target` as its broker. */
  handle(stream: Duplex, peer?: Partial<Peer>): void;
  /** Counts of all packets so far, forwarded or not, by direction and type. */
  traffic(): TrafficCount[];
  /**
   * The bytes of large packets held under `maxBuffered`, how many connections hold them, and how many wait for
   * room.
   */
  buffered(): Buffered;
}

export function createProxy(options: ProxyOptions): MqttProxy {
  return new RelayingProxy(options);
}

/** A Relay that polls the memory guard after each read, which is when a connection's memory grows. */
class GuardedRelay extends Relay implements MemoryHolder {
  receivedBytes = 0;

  override start(stream: Duplex, elapsed?: number): void {
    super.start(stream, elapsed);
    stream.on('data', (chunk: Buffer) => (this.receivedBytes += chunk.length));
  }

  override flushed(link: Link): void {
    super.flushed(link);
    memoryGuard().poll();
  }
}

export class RelayingProxy implements MqttProxy {
  readonly clients = new Set<Client>();
  private readonly relays = new Set<GuardedRelay>();
  private readonly sockets = new Set<Socket>();
  private readonly tlsScheduler = new TlsScheduler();
  private readonly limits: Limits;
  private readonly context: RelayContext;
  private readonly defaultHost: RelayHost | undefined;
  private readonly listeners: Listener[];
  private hasListened = false;
  /** Set while `listen()` is binding its ports. */
  private binding: Promise<string[]> | undefined;
  private closing: Promise<void> | undefined;
  private isDraining = false;
  private onLastRelay: (() => void) | undefined;

  constructor(options: ProxyOptions) {
    this.limits = limitsOf(options);
    this.context = contextFor(options, this.limits);
    this.defaultHost = options.target === undefined ? undefined : this.hostFor(options.target);
    this.listeners = (options.listeners ?? []).map((listener) => this.createListener(listener));
  }

  async listen(): Promise<string[]> {
    if (this.closing) throw new Error('this proxy is closed; create a new one to listen again');
    if (this.hasListened) throw new Error('listen() has already been called on this proxy');
    this.hasListened = true;
    try {
      return await (this.binding = this.bindAll());
    } catch (error) {
      await this.close(0);
      throw error;
    } finally {
      this.binding = undefined;
    }
  }

  close(timeout = 10_000, spread = 0): Promise<void> {
    const drain = (): Promise<void> => this.drain(timerDelay(timeout));
    const stop = (): Promise<void> =>
      spread > 0 ? this.closeGradually(timerDelay(spread)).then(drain) : drain();
    // A port that is still being bound cannot be closed yet.
    this.closing ??= this.binding ? this.binding.then(stop, stop) : stop();
    return this.closing;
  }

  handle(stream: Duplex, peer: Partial<Peer> = {}): void {
    if (!this.defaultHost) throw new Error('handle() needs the target option');
    const address = stream instanceof Socket ? remoteAddress(stream) : { address: '', port: 0 };
    // As on the proxy's own listeners, allow half-open: a client that has stopped sending may still be due packets.
    stream.allowHalfOpen = true;
    if (stream instanceof Socket) stream.setNoDelay();
    this.serve(asByteStream(stream), { ...address, transport: 'stream', ...peer }, this.defaultHost);
  }

  traffic(): TrafficCount[] {
    return [...this.context.uplinkReporter.counts(), ...this.context.downlinkReporter.counts()];
  }

  buffered(): Buffered {
    return this.budget.buffered;
  }

  /** Exposed because the HTTP front shares this budget. */
  get budget(): Budget {
    return this.context.budget;
  }

  /** Call this when a handler has changed which clients' packets it observes. */
  updateObservation(): void {
    for (const relay of this.relays) relay.updateObservation();
  }

  private async bindAll(): Promise<string[]> {
    const urls: string[] = [];
    for (const listener of this.listeners) {
      urls.push(await listener.listen());
      if (this.closing) throw new Error('the proxy was closed while it was starting to listen');
    }
    return urls;
  }

  private createListener(options: ListenerOptions): Listener {
    const host = options.target === undefined ? this.defaultHost : this.hostFor(options.target);
    if (!host) throw new Error(`the listener ${options.url} has no target`);
    const trusted = new AddressSet(options.trustedProxies ?? []);
    const setup = {
      ...options,
      ...this.limits,
      sockets: this.sockets,
      tlsScheduler: this.tlsScheduler,
      isTrustedProxy: trusted.has.bind(trusted),
    };
    return new Listener(setup, {
      accept: (stream, origin, local, elapsed): void => {
        this.serve(stream, origin, host, local, elapsed);
      },
      reject: (origin, code, message, kind): void => {
        const by = ['too-many-connections', 'throttled', 'shutdown'].includes(code) ? 'proxy' : 'client';
        this.context.hooks.rejection.notify(origin, { code, by, message, ...(kind && { kind }) });
      },
    });
  }

  private hostFor(target: Target): RelayHost {
    const { maxConnections, maxPacketSize } = this.limits;
    const dialer = new Dialer(typeof target === 'string' ? { url: target } : target, maxPacketSize);
    return {
      dial: (client, local, chosen) =>
        (chosen === undefined ? dialer : dialer.redirected(chosen)).dial(client, local),
      admit: (client): void => {
        if (this.clients.size >= maxConnections) {
          throw new CloseError(
            'too-many-connections',
            'proxy',
            `${maxConnections} clients are connected already`,
          );
        }
        this.clients.add(client);
      },
      dismiss: (client): void => void this.clients.delete(client),
      release: (relay): void => {
        if (relay instanceof GuardedRelay) this.relays.delete(relay);
        if (this.relays.size > 0) return;
        memoryGuard().unwatch(this.relays);
        this.onLastRelay?.();
      },
    };
  }

  private serve(stream: Duplex, peer: Peer, host: RelayHost, local?: Address, elapsed?: number): void {
    if (stream.destroyed) return;
    const { refusal } = memoryGuard();
    if (refusal !== undefined) {
      stream.destroy();
      this.context.hooks.rejection.notify(peer, { code: 'memory-pressure', by: 'proxy', message: refusal });
      return;
    }
    const relay = new GuardedRelay(peer, local, this.context, host);
    if (this.relays.size === 0) memoryGuard().watch(this.relays);
    this.relays.add(relay);
    relay.start(stream, elapsed);
    if (this.isDraining) relay.shutDown();
  }

  /**
   * Closes connections evenly over `spread` ms. The oldest go first, so the newest have time to finish their
   * handshakes.
   */
  private async closeGradually(spread: number): Promise<void> {
    const { listeners, relays, sockets } = this;
    const end = performance.now() + spread;
    await Promise.all(listeners.map((listener) => listener.stopListening(spread * SPREAD.accepting)));

    const start = performance.now();
    const interval = (end - start) / Math.max(relays.size, sockets.size);
    const notified = new WeakSet<Relay>();
    let due = start + interval;
    for (let now = start; now < end && relays.size + sockets.size > 0; now = performance.now()) {
      for (const relay of relays) {
        if (due > now) break;
        if (notified.has(relay)) continue;
        notified.add(relay);
        relay.shutDown();
        due += interval;
      }
      await sleep(Math.min(SPREAD.step, end - now));
    }
  }

  private async drain(timeout: number): Promise<void> {
    this.isDraining = true;
    const forceClose = setTimeout(() => {
      for (const open of [...this.relays, ...this.sockets]) open.destroy();
    }, timeout);
    for (const listener of this.listeners) listener.close();
    const closed = [...this.sockets].map(
      (socket) => new Promise<unknown>((resolve) => socket.on('close', resolve)),
    );
    if (this.relays.size > 0) closed.push(new Promise<void>((resolve) => (this.onLastRelay = resolve)));
    for (const relay of this.relays) relay.shutDown();
    await Promise.all(closed);
    clearTimeout(forceClose);
  }
}
