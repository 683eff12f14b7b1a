import { declaredSize, payloadStart, typeAt } from '../../../packets/framing.js';
import { isWellFormed } from './plausibility.js';

const V5_THRESHOLD = 2;
const MAX_EXAMINED = 256;
const NUMBER_SIZES = [1, 2, 4, 8];

/**
 * Scores a PUBLISH that is valid in both versions as evidence for MQTT 5. In MQTT 3, the bytes that look like
 * properties would be the start of the payload.
 */
function v5EvidenceOf(publish: Buffer): number {
  const start = payloadStart(publish, 4);
  const end = payloadStart(publish, 5);
  // Valid properties are unlikely by chance, and so is a zero byte (an empty property list) followed by text.
  if (end - start > 1) return V5_THRESHOLD;
  if (/^[ -~\t\r\n]{2,}$/.test(publish.toString('latin1', end, end + 8))) return V5_THRESHOLD;
  // A payload such as 00 d7 is more often the 16-bit number 215 than an empty property list and one byte.
  return NUMBER_SIZES.includes(publish.length - start) ? 0 : V5_THRESHOLD / 4;
}

/**
 * Guesses the MQTT version of a connection whose CONNECT was not captured. The default is 3.1.1, because reading a
 * packet as 3.1.1 never hides payload bytes.
 */
export class VersionGuess {
  private proven: 4 | 5 | undefined;
  private v5Evidence = 0;
  private examined = 0;
  private previewed = 0;

  get version(): 4 | 5 {
    return this.proven ?? (this.v5Evidence >= V5_THRESHOLD ? 5 : 4);
  }

  /** Examines packets ahead of time. `see` skips them when they are passed to it later. */
  preview(packets: readonly Buffer[]): void {
    for (const packet of packets) this.examine(packet);
    this.previewed += packets.length;
  }

  see(packet: Buffer): void {
    if (this.previewed > 0) this.previewed--;
    else this.examine(packet);
  }

  private examine(packet: Buffer): void {
    if (this.proven ?? this.examined++ >= MAX_EXAMINED) return;
    const isValidV4 = isWellFormed(packet, 4);
    const isValidV5 = isWellFormed(packet, 5);
    if (isValidV4 && isValidV5 && typeAt(packet) === 'publish') this.v5Evidence += v5EvidenceOf(packet);
    else if (isValidV4 !== isValidV5 && declaredSize(packet) === packet.length)
      this.proven = isValidV5 ? 5 : 4;
  }
}
