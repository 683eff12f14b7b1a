import type { Direction, Outcome } from '../../hooks/handler.js';
import type { ObserverList } from '../../hooks/observer-list.js';
import { LazyPacketEvent, type PacketFacts } from '../../hooks/packet-event.js';
import { codeOf, type Frame, PacketCode, sizeOf, TYPES_BY_CODE, type PacketType } from '../../wire/frame.js';
import type { Link } from './link.js';

export interface TrafficCount {
  readonly direction: Direction;
  readonly type: PacketType;
  readonly packets: number;
  readonly bytes: number;
}

/** Counts the packets of one direction across all clients, and reports each packet's outcome to `packet` observers. */
export class Reporter {
  private readonly packets = new Float64Array(TYPES_BY_CODE.length);
  private readonly bytes = new Float64Array(TYPES_BY_CODE.length);

  constructor(
    readonly direction: Direction,
    private readonly observers: ObserverList<'packet'>,
  ) {}

  /** Counts a packet, in total and for its link. For a streamed one, `rest` is the number of bytes that follow `frame`. */
  count(link: Link, frame: Frame, rest = 0): void {
    const code = codeOf(frame);
    const size = sizeOf(frame) + rest;
    this.packets[code] = (this.packets[code] ?? 0) + 1;
    this.bytes[code] = (this.bytes[code] ?? 0) + size;
    link.byteCount += size;
    if (code === PacketCode.publish) link.messageCount++;
  }

  /** Notifies observers of a packet. Does nothing until a CONNECT has identified the client. */
  notify(link: Link, outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    const { client, defects } = link;
    if (!client) return;
    const event =
      defects?.event(this.direction, client, outcome, frame, facts) ??
      new LazyPacketEvent(this.direction, outcome, frame, client.protocolVersion, facts);
    if (client.auditNotes) event.takeAuditNote(client.auditNotes);
    this.observers.notify(client, event);
  }

  counts(): TrafficCount[] {
    return TYPES_BY_CODE.map((type, code) => ({
      direction: this.direction,
      type,
      packets: this.packets[code] ?? 0,
      bytes: this.bytes[code] ?? 0,
    })).filter(({ packets }) => packets > 0);
  }
}
