import { PACKET_TYPES, type PacketType } from '../wire/frame.js';
import type { Direction } from './handler.js';

export interface TrafficCount {
  readonly direction: Direction;
  readonly type: PacketType;
  readonly packets: number;
  readonly bytes: number;
}

/** Counts the packets of one direction, over all clients. */
export class TrafficMeter {
  private readonly packets = new Float64Array(PACKET_TYPES.length);
  private readonly bytes = new Float64Array(PACKET_TYPES.length);

  constructor(readonly direction: Direction) {}

  add(code: number, size: number): void {
    this.packets[code] = (this.packets[code] ?? 0) + 1;
    this.bytes[code] = (this.bytes[code] ?? 0) + size;
  }

  read(): TrafficCount[] {
    return PACKET_TYPES.map((type, code) => ({
      direction: this.direction,
      type,
      packets: this.packets[code] ?? 0,
      bytes: this.bytes[code] ?? 0,
    })).filter(({ packets }) => packets > 0);
  }
}
