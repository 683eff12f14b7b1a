// Detects a Remaining Length that is too short. Such a packet looks valid, and its leftover bytes are then parsed
// as the next packet. This file recognises those stray bytes and blames the packet before them.

import { bytesOf, codeOf, type Frame, frameOf, PacketCode, type PacketType, sizeOf } from '../wire/frame.js';
import { quote } from '../wire/quote.js';
import { clauseOf } from './clauses.js';
import type { MarkedDefect } from './defect.js';
import { checkBody, checkHeader } from './packet-rules.js';
import type { Sender } from './sender.js';
import { formatByteCount, FieldReader } from './field-reader.js';

/** No packet starts with four bytes of text, unless its topic is longer than 8 KiB. */
const TEXT = /^[ -~\t\r\n]{4}/;
const SHORT_TEXT = /^[ -~]{2}/;
/**
 * Two bytes of text, followed by a third or by the start of the next real packet, where a topic's length should be.
 */
const TEXT_AND_PACKET = /^[ -~]{2}[ -\xff]/;
/** The first bytes of a PUBLISH without an id and with one, an acknowledgement, a SUBSCRIBE and an UNSUBSCRIBE. */
const COMMON_FIRST_BYTES = [0x30, 0x32, 0x40, 0x82, 0xa2];
/** Only this many bytes are parsed again when testing for stray bytes. */
const MAX_TRIED = 1024;

/**
 * Tells stray bytes from a real packet with a mistake. Stray bytes are either obviously text, or have an invalid
 * header and a body that fits none of the common packet types.
 */
function isStrayBytes({ frame, end, version, sender, type, lengthMismatch }: FieldReader): boolean {
  const head = Buffer.from(bytesOf(frame).subarray(0, MAX_TRIED));
  const start = head.toString('latin1', 0, 4);
  if (TEXT.test(start) || (lengthMismatch && (type === 'publish' ? TEXT_AND_PACKET : SHORT_TEXT).test(start)))
    return true;
  const newReader = (): FieldReader =>
    new FieldReader(frameOf(head), end - frame.start - head.length, version, sender.withoutHistory());
  if (!newReader().run(checkHeader)) return false;
  // The header is invalid and declares more bytes than arrived, so its length is probably accidental too.
  if (end > frame.end && sizeOf(frame) <= MAX_TRIED) return true;
  const asDeclaredType = newReader();
  asDeclaredType.run(checkBody);
  if (!asDeclaredType.lengthMismatch && type !== 'reserved') return false;
  return COMMON_FIRST_BYTES.every((first) => {
    head[0] = first;
    return newReader().run(checkBody);
  });
}

/** Whether the packet may really be longer than its Remaining Length says. */
function isOpenEnded({ type, lengthMismatch, sender }: FieldReader): boolean {
  if (type === 'publish' || type === 'subscribe' || type === 'unsubscribe' || lengthMismatch === 'short')
    return true;
  return type === 'connect' && sender.connect?.lacksPassword === true;
}

/**
 * The packets from one side of a connection. It remembers enough of the previous packet to blame it for stray
 * bytes.
 */
export class PacketSequence {
  /**
   * Whether the latest packet followed one that seems to end in the middle of a secret, and so may hold the
   * remainder.
   */
  spillsSecret = false;
  /** Once this is set it stays set, because it is unknown where the secret ends. */
  private isSecretCut = false;
  /** The previous packet's type, if that packet may be longer than it declared. Its topic and length follow. */
  private previousType: PacketType | undefined;
  private previousTopic: string | undefined;
  private previousLength = 0;
  /** Whether everything since that packet has been its leftover bytes. */
  isStray = false;

  constructor(readonly sender: Sender) {}

  /** Records a checked packet and returns its defect. For stray bytes, the defect blames the previous packet. */
  record(reader: FieldReader, topic: string | undefined): MarkedDefect | undefined {
    const { defect, type } = reader;
    const mayBeStray = defect !== undefined && this.previousType !== undefined;
    this.isStray = mayBeStray && (this.isStray || this.isSecretCut || isStrayBytes(reader));
    this.spillsSecret = this.isSecretCut ||= this.isStray && this.previousType === 'connect';
    if (this.isStray) return this.strayBytesDefect(reader);
    if (this.isSecretCut) return undefined;
    this.previousType = isOpenEnded(reader) ? type : undefined;
    this.previousTopic = topic;
    this.previousLength = reader.end - reader.frame.body;
    this.isSecretCut = reader.lengthMismatch === 'short' && (type === 'connect' || type === 'auth');
    return defect;
  }

  /** Records a PUBLISH or PUBACK that passed the fast path. */
  recordValid(frame: Frame, topic: string | undefined): void {
    this.isStray = false;
    this.spillsSecret = this.isSecretCut;
    if (this.isSecretCut) return;
    this.previousType = codeOf(frame) === PacketCode.publish ? 'publish' : undefined;
    this.previousTopic = topic;
    this.previousLength = frame.end - frame.body;
  }

  /** Call this when packets were missed, so that the next bytes are not blamed on the last packet seen. */
  markGap(): void {
    if (!this.isSecretCut) this.previousType = undefined;
  }

  private strayBytesDefect({ defect, version, frame }: FieldReader): MarkedDefect {
    const { previousType = '', previousTopic, previousLength } = this;
    const before = `the ${previousType.toUpperCase()}${previousTopic ? ` to ${quote(Buffer.from(previousTopic))}` : ''} before them`;
    const symptom = this.spillsSecret || !defect ? '' : `; read as one, ${defect.message}`;
    return {
      message: `these bytes are not a packet, and the likely cause is ${before}, whose Remaining Length of ${formatByteCount(previousLength)} is too short${symptom}`,
      clause: clauseOf('remainingLength', version) ?? '',
      start: 0,
      end: sizeOf(frame),
    };
  }
}
