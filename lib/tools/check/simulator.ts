// The one simulator: a real relay and its handlers, between a scripted device and a broker that only says yes.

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
import { scripted } from './scripted-stream.js';

/** What became of one packet. */
export interface Played {
  /** Undefined if the connection ended before the gates had it. */
  event: PacketEvent | undefined;
  readonly denials: Denial[];
}

/** What the broker tells a client that it accepts. */
export type Welcome = Partial<Pick<Client, 'sessionPresent' | 'assignedId'>>;

interface Turn extends Played {
  readonly direction: Direction;
  readonly type: PacketType;
  readonly end: () => void;
}

const ignore = (): void => undefined;

/** One connection. Play a packet only when the one before it is done. */
export class Rehearsal {
  /** Undefined until it is let in. */
  client: Client | undefined;
  close: CloseReason | undefined;
  private readonly senders: Record<Direction, Duplex> = {
    uplink: scripted(NO_BYTES),
    downlink: scripted(NO_BYTES),
  };
  private turn: Turn | undefined;
  private relay: Relay | undefined;

  constructor(private readonly stage: Stage) {}

  connect(
    peer: Peer,
    connect: Buffer,
    { sessionPresent = false, assignedId }: Welcome = {},
  ): Promise<Played> {
    const version = connectVersion(frameOf(connect)) ?? 4;
    const properties = assignedId === undefined ? undefined : { assignedClientIdentifier: assignedId };
    const { uplink: device, downlink: broker } = this.senders;
    broker.push(
      encodePacket({ cmd: 'connack', sessionPresent, reasonCode: 0, returnCode: 0, properties }, version),
    );
    const host: RelayHost = {
      dial: (_client, _local, target) => ({
        stream: broker,
        // Only made, so that a target which would fail a real client fails here too.
        url: target && new Dialer(typeof target === 'string' ? { url: target } : target).name,
      }),
      admit: (client) => void this.stage.rehearsals.set(client, this),
      dismiss: ignore,
      release: ignore,
    };
    this.stage.rehearsals.set(peer, this);
    const played = this.play('uplink', connect);
    (this.relay = new Relay(peer, undefined, this.stage.context, host)).start(device);
    return played;
  }

  play(direction: Direction, packet: Buffer): Promise<Played> {
    return new Promise((resolve) => {
      const end = (): void => {
        resolve(turn);
      };
      const turn: Turn = { direction, type: typeOf(frameOf(packet)), event: undefined, denials: [], end };
      this.turn = turn;
      if (this.close) end();
      else this.senders[direction].push(packet);
    });
  }

  end(): void {
    this.relay?.destroy();
  }

  accepted(client: Client): void {
    this.client = client;
    this.turn?.end();
  }

  denied(denial: Denial): void {
    this.turn?.denials.push(denial);
  }

  closed(reason: CloseReason): void {
    this.close = reason;
    this.turn?.end();
    this.end();
  }

  passed({ protocolVersion }: Client, event: PacketEvent): void {
    const { turn } = this;
    const { direction, type, outcome, qos, packetId = 0 } = event;
    if (turn?.direction !== direction || turn.type !== type || outcome === 'generated') return;
    turn.event = event;
    const receiver = this.senders[direction === 'uplink' ? 'downlink' : 'uplink'];
    const hasArrived = outcome === 'forwarded' || outcome === 'rewritten';
    if (hasArrived && qos) receiver.push(encodeAck(qos === 1 ? 'puback' : 'pubrec', packetId));
    if (hasArrived && (type === 'subscribe' || type === 'unsubscribe')) {
      const codes = filtersIn(event.after ?? event.packet).map((filter) => filter.qos);
      receiver.push(
        encodeCodes(type === 'subscribe' ? 'suback' : 'unsuback', packetId, codes, protocolVersion),
      );
    }
    // Later, so that any close that this packet causes is known by then.
    if (type !== 'connect') setImmediate(turn.end);
  }
}

/** The handlers that rehearsals share, as one proxy's connections do. */
export class Stage {
  readonly rehearsals = new WeakMap<Peer, Rehearsal>();
  readonly context: RelayContext;

  constructor(options: ProxyOptions) {
    const of = (source: Peer): Rehearsal | undefined => this.rehearsals.get(source);
    const witness: Handler = {
      connect: (client) => of(client)?.accepted(client),
      packet: (client, event) => of(client)?.passed(client, event),
      denial: (client, denial) => of(client)?.denied(denial),
      disconnect: (client, reason) => of(client)?.closed(reason),
      rejection: (peer, reason) => of(peer)?.closed(reason),
      hookFailure: ignore,
    };
    const handlers = [...(options.handlers ?? []), witness];
    this.context = contextFor({ ...options, handlers, maxPublishRate: undefined, maxConnectRate: undefined });
  }
}
