import { declaredSize, payloadStart, typeAt } from '../../../packets/framing.js';
import { fits } from './plausibility.js';

const CONVINCING = 2;
const MAX_WEIGHED = 256;
const SIZES_OF_NUMBERS = [1, 2, 4, 8];

/** How much it speaks for MQTT 5 that a PUBLISH can be read as such. In MQTT 3, its properties would be payload. */
function leaningOf(publish: Buffer): number {
  const [start, end] = [payloadStart(publish, 4), payloadStart(publish, 5)];
  if (end - start > 1) return CONVINCING;
  if (/^[ -~\t\r\n]{2,}$/.test(publish.toString('latin1', end, end + 8))) return CONVINCING;
  // 00 d7 is more often the number 215 than one byte without properties.
  return SIZES_OF_NUMBERS.includes(publish.length - start) ? 0 : CONVINCING / 4;
}

/** The version of a connection whose CONNECT is missing. In doubt it is 3.1.1, which hides no byte of a payload. */
export class VersionGuess {
  private proven: 4 | 5 | undefined;
  private leaning = 0;
  private weighed = 0;
  private foreseen = 0;

  get version(): 4 | 5 {
    return this.proven ?? (this.leaning >= CONVINCING ? 5 : 4);
  }

  /** Weighs the packets that `see` will be given next. */
  foresee(packets: readonly Buffer[]): void {
    for (const packet of packets) this.weigh(packet);
    this.foreseen += packets.length;
  }

  see(packet: Buffer): void {
    if (this.foreseen > 0) this.foreseen--;
    else this.weigh(packet);
  }

  private weigh(packet: Buffer): void {
    if (this.proven ?? this.weighed++ >= MAX_WEIGHED) return;
    const [asFour, asFive] = [fits(packet, 4), fits(packet, 5)];
    if (asFour && asFive && typeAt(packet) === 'publish') this.leaning += leaningOf(packet);
    else if (asFour !== asFive && declaredSize(packet) === packet.length) this.proven = asFive ? 5 : 4;
  }
}
