import { type Frame, frameOf, type ProtocolVersion } from '../wire/frame.js';
import { maskedCopy, mayHoldSecrets } from '../wire/mask.js';

/** The rule of MQTT that a packet breaks. */
export interface Defect {
  /** Names the packet, the field and the rule. Devices' text is quoted in it, with all but visible characters escaped. */
  readonly message: string;
  /** Such as `MQTT-4.7.3-1`; a section if the rule has no number, and `Mosquitto` if only that broker has it. */
  readonly clause: string;
}

/** With the offsets of the bytes at fault. */
export interface MarkedDefect extends Defect {
  readonly start: number;
  readonly end: number;
}

export function unmarked(defect: Defect | undefined): Defect | undefined {
  return defect && { message: defect.message, clause: defect.clause };
}

/** The defect with its offsets moved into the packet's masked copy. Where that differs, they reach to its end. */
export function maskedDefect(defect: MarkedDefect, frame: Frame, version: ProtocolVersion): MarkedDefect {
  if (!mayHoldSecrets(frame, version)) return defect;
  const header = frame.body - frame.start;
  const { buffer, body, end } = frameOf(maskedCopy(frame, version));
  if (defect.start < header)
    return { ...defect, end: defect.end > header ? end : Math.min(defect.end, body) };
  let same = 0;
  while (body + same < end && buffer[body + same] === frame.buffer[frame.body + same]) same++;
  return {
    ...defect,
    start: Math.min(body + Math.min(defect.start - header, same), end - 1),
    end: defect.end - header > same ? end : body + defect.end - header,
  };
}
