// Runs packets through a real relay and its handlers without sockets. The client is scripted, and the simulated
// broker accepts everything.

import type { Duplex } from 'node:stream';
import type {
  Client,
  CloseReason,
  Denial,
  Direction,
  Handler,
  PacketEvent,
  Peer,
  ProxyOptions,
} from '../../api.js';
import { filtersIn } from '../../record/filters.js';
import { contextFor } from '../../proxy/options.js';
import type { RelayContext } from '../../relay/context.js';
import { Relay, type RelayHost } from '../../relay/relay.js';
import { Dialer } from '../../transport/dialer.js';
import { encodeAck, encodeCodes, encodePacket } from '../../wire/codec.js';
import { connectVersion } from '../../wire/connect.js';
import { frameOf, NO_BYTES, type PacketType, typeOf } from '../../wire/frame.js';
import { scriptedStream } from './scripted-stream.js';

/** What the relay did with one packet. */
export interface PacketResult {
  /** Undefined if the connection ended before the packet reached the gates. */
  event: PacketEvent | undefined;
  readonly denials: Denial[];
}

/** The values that the simulated broker puts in its CONNACK. */
export type ConnackOptions = Partial<Pick<Client, 'sessionPresent' | 'assignedId'>>;

interface PendingPacket extends PacketResult {
  readonly direction: Direction;
  readonly type: PacketType;
  readonly end: () => void;
}

const ignore = (): void => undefined;

/** One simulated connection. Await each `connect` or `play` before sending the next packet. */
export class SimulatedConnection {
  /** Undefined until the connection is accepted. */
  client: Client | undefined;
  close: CloseReason | undefined;
  private readonly senders: Record<Direction, Duplex> = {
    uplink: scriptedStream(NO_BYTES),
    downlink: scriptedStream(NO_BYTES),
  };
  private pending: PendingPacket | undefined;
  private relay: Relay | undefined;

  constructor(private readonly simulator: Simulator) {}

  connect(
    peer: Peer,
    connect: Buffer,
    { sessionPresent = false, assignedId }: ConnackOptions = {},
  ): Promise<PacketResult> {
    const version = connectVersion(frameOf(connect)) ?? 4;
    const properties = assignedId === undefined ? undefined : { assignedClientIdentifier: assignedId };
    const { uplink: device, downlink: broker } = this.senders;
    broker.push(
      encodePacket({ cmd: 'connack', sessionPresent, reasonCode: 0, returnCode: 0, properties }, version),
    );
    const host: RelayHost = {
      dial: (_client, _local, target) => ({
        stream: broker,
        // The dialer is never used. It is constructed so that an invalid target fails here as it would for a real
        // client.
        url: target && new Dialer(typeof target === 'string' ? { url: target } : target).name,
      }),
      admit: (client) => void this.simulator.connections.set(client, this),
      dismiss: ignore,
      release: ignore,
    };
    this.simulator.connections.set(peer, this);
    const result = this.play('uplink', connect);
    (this.relay = new Relay(peer, undefined, this.simulator.context, host)).start(device);
    return result;
  }

  play(direction: Direction, packet: Buffer): Promise<PacketResult> {
    return new Promise((resolve) => {
      const end = (): void => {
        resolve(pending);
      };
      const pending: PendingPacket = {
        direction,
        type: typeOf(frameOf(packet)),
        event: undefined,
        denials: [],
        end,
      };
      this.pending = pending;
      if (this.close) end();
      else this.senders[direction].push(packet);
    });
  }

  end(): void {
    this.relay?.destroy();
  }

  onConnect(client: Client): void {
    this.client = client;
    this.pending?.end();
  }

  onDenial(denial: Denial): void {
    this.pending?.denials.push(denial);
  }

  onClose(reason: CloseReason): void {
    this.close = reason;
    this.pending?.end();
    this.end();
  }

  /** Records the pending packet's event, and sends the acknowledgement that its receiver would send. */
  onPacket({ protocolVersion }: Client, event: PacketEvent): void {
    const { pending } = this;
    const { direction, type, outcome, qos, packetId = 0 } = event;
    if (pending?.direction !== direction || pending.type !== type || outcome === 'generated') return;
    pending.event = event;
    const receiver = this.senders[direction === 'uplink' ? 'downlink' : 'uplink'];
    const wasForwarded = outcome === 'forwarded' || outcome === 'rewritten';
    if (wasForwarded && qos) receiver.push(encodeAck(qos === 1 ? 'puback' : 'pubrec', packetId));
    if (wasForwarded && (type === 'subscribe' || type === 'unsubscribe')) {
      const codes = filtersIn(event.after ?? event.packet).map((filter) => filter.qos);
      receiver.push(
        encodeCodes(type === 'subscribe' ? 'suback' : 'unsuback', packetId, codes, protocolVersion),
      );
    }
    // Resolve on the next turn of the event loop, so that any close caused by this packet has been recorded.
    if (type !== 'connect') setImmediate(pending.end);
  }
}

/** Holds the handlers and relay context that simulated connections share, as the connections of one proxy do. */
export class Simulator {
  readonly connections = new WeakMap<Peer, SimulatedConnection>();
  readonly context: RelayContext;

  constructor(options: ProxyOptions) {
    const connectionOf = (source: Peer): SimulatedConnection | undefined => this.connections.get(source);
    const observer: Handler = {
      connect: (client) => connectionOf(client)?.onConnect(client),
      packet: (client, event) => connectionOf(client)?.onPacket(client, event),
      denial: (client, denial) => connectionOf(client)?.onDenial(denial),
      disconnect: (client, reason) => connectionOf(client)?.onClose(reason),
      rejection: (peer, reason) => connectionOf(peer)?.onClose(reason),
      hookFailure: ignore,
    };
    const handlers = [...(options.handlers ?? []), observer];
    this.context = contextFor({ ...options, handlers, maxPublishRate: undefined, maxConnectRate: undefined });
  }
}
