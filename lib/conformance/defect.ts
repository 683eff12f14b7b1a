import { type Frame, frameOf, type ProtocolVersion } from '../wire/frame.js';
import { maskedCopy, mayHoldSecrets } from '../wire/mask.js';

/** The rule of MQTT that a packet breaks. */
export interface Defect {
  /** Names the packet, the field and the rule. Text from a device is quoted, with invisible characters escaped. */
  readonly message: string;
  /** Such as `MQTT-4.7.3-1`; a section if the rule has no number, and `Mosquitto` if only that broker has it. */
  readonly clause: string;
}

/** A defect with the offsets of the offending bytes in the packet. */
export interface MarkedDefect extends Defect {
  readonly start: number;
  readonly end: number;
}

export function unmarked(defect: Defect | undefined): Defect | undefined {
  return defect && { message: defect.message, clause: defect.clause };
}

/**
 * Translates a defect's offsets to the packet's masked copy. A range that reaches the masked bytes is extended to
 * the end of the copy.
 */
export function maskedDefect(defect: MarkedDefect, frame: Frame, version: ProtocolVersion): MarkedDefect {
  if (!mayHoldSecrets(frame, version)) return defect;
  const header = frame.body - frame.start;
  const { buffer, body, end } = frameOf(maskedCopy(frame, version));
  if (defect.start < header)
    return { ...defect, end: defect.end > header ? end : Math.min(defect.end, body) };
  let commonLength = 0;
  while (body + commonLength < end && buffer[body + commonLength] === frame.buffer[frame.body + commonLength])
    commonLength++;
  return {
    ...defect,
    start: Math.min(body + Math.min(defect.start - header, commonLength), end - 1),
    end: defect.end - header > commonLength ? end : body + defect.end - header,
  };
}
