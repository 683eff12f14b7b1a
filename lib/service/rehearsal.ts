import type {
  Client,
  CloseReason,
  Denial,
  Handler,
  Packet,
  PacketEvent,
  ProxyOptions,
  Target,
} from '../api.js';
import { contextFor } from '../proxy-options.js';
import { Relay } from '../relay/relay.js';
import type { Dialled } from '../transport/byte-stream.js';
import { Dialer } from '../transport/dialer.js';
import { encodePacket } from '../wire/codec.js';
import { scripted, visitor } from './visitor.js';

export interface Rehearsal {
  /** Undefined if the client was not let in. */
  readonly client: Client | undefined;
  /** What became of each packet that the device sent. */
  readonly events: readonly PacketEvent[];
  readonly denials: readonly Denial[];
  readonly close: CloseReason;
}

/** Plays an MQTT 5 device's packets through a real relay and its handlers, to a broker that only says yes. */
export function rehearse(
  options: ProxyOptions,
  address: string,
  packets: readonly Packet[],
): Promise<Rehearsal> {
  return new Promise((resolve) => {
    const seen = {
      client: undefined as Client | undefined,
      events: [] as PacketEvent[],
      denials: [] as Denial[],
    };
    const finish = (_source: unknown, close: CloseReason): void => {
      resolve({ ...seen, close });
    };
    const witness: Handler = {
      connect: (client) => void (seen.client = client),
      packet(_client, event): void {
        if (event.direction === 'uplink' && event.outcome !== 'generated') seen.events.push(event);
      },
      denial: (_client, denial) => void seen.denials.push(denial),
      hookFailure: () => undefined,
      disconnect: finish,
      rejection: finish,
    };
    const context = contextFor({ ...options, handlers: [...(options.handlers ?? []), witness] });
    const dial = (_client: unknown, _local: unknown, target: Target | undefined): Dialled => {
      const broker = scripted(encodePacket({ cmd: 'connack', sessionPresent: false, reasonCode: 0 }, 5));
      // Only made, so that a target which would fail a real client fails here too.
      const url = target && new Dialer(typeof target === 'string' ? { url: target } : target).name;
      return { stream: broker.on('finish', () => broker.push(null)), url };
    };
    const ignore = (): void => undefined;
    const host = { dial, admit: ignore, dismiss: ignore, release: ignore };
    new Relay({ address, port: 0, transport: 'tcp' }, undefined, context, host).start(visitor(5, packets));
  });
}
