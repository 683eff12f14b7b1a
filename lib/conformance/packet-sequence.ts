// A Remaining Length that is too short leaves a packet that looks right, and the blame falls on the bytes behind it.

import { bytesOf, codeOf, type Frame, frameOf, PacketCode, type PacketType } from '../wire/frame.js';
import { quote } from '../wire/quote.js';
import { clauseOf } from './clauses.js';
import type { MarkedDefect } from './defect.js';
import { checkBody, checkHeader } from './packet-rules.js';
import type { Sender } from './sender.js';
import { bytesIn, Walk } from './field-reader.js';

/** No packet starts with four bytes of text, unless its topic is longer than 8 KiB. */
const TEXT = /^[ -~\t\r\n]{4}/;
const SHORT_TEXT = /^[ -~]{2}/;
/** Two bytes of text, and in place of a topic's length a third, or the start of the packet that was sent next. */
const TEXT_AND_PACKET = /^[ -~]{2}[ -\xff]/;
/** The first bytes of a PUBLISH without an id and with one, an acknowledgement, a SUBSCRIBE and an UNSUBSCRIBE. */
const SHAPES = [0x30, 0x32, 0x40, 0x82, 0xa2];
const MAX_TRIED = 1024;

/** A packet with one mistake is still a packet. Stray bytes are plainly text, or are wrong in header and body alike. */
function isNoPacket({ frame, end, version, sender, type, misfit }: Walk): boolean {
  const head = Buffer.from(bytesOf(frame).subarray(0, MAX_TRIED));
  const start = head.toString('latin1', 0, 4);
  if (TEXT.test(start) || (misfit && (type === 'publish' ? TEXT_AND_PACKET : SHORT_TEXT).test(start)))
    return true;
  const anew = (): Walk =>
    new Walk(frameOf(head), end - frame.start - head.length, version, sender.stranger());
  if (!anew().run(checkHeader)) return false;
  // It has declared a length that nobody meant.
  if (end > frame.end && frame.end - frame.start <= MAX_TRIED) return true;
  const own = anew();
  own.run(checkBody);
  if (!own.misfit && type !== 'reserved') return false;
  return SHAPES.every((first) => {
    head[0] = first;
    return anew().run(checkBody);
  });
}

/** Whether its true end may lie beyond the one that it declares. */
function isOpenEnded({ type, misfit, sender }: Walk): boolean {
  if (type === 'publish' || type === 'subscribe' || type === 'unsubscribe' || misfit === 'short') return true;
  return type === 'connect' && sender.opening?.lacksPassword === true;
}

/** One side's packets, as they follow each other. */
export class Stream {
  /** Whether the last packet came after one that ends, or seems to end, in the middle of a secret. */
  spillsSecret = false;
  private isSecretCut = false;
  /** Of the packet before, if that is open-ended. */
  private openType: PacketType | undefined;
  private openTopic: string | undefined;
  private openLength = 0;
  /** Whether the packets since that one have all been its rest. */
  isAstray = false;

  constructor(readonly sender: Sender) {}

  /** Takes in a packet that has been walked, and puts its defect down to the one before if that is likely. */
  follow(walk: Walk, topic: string | undefined): MarkedDefect | undefined {
    const { defect, type } = walk;
    const isSuspect = defect !== undefined && this.openType !== undefined;
    this.isAstray = isSuspect && (this.isAstray || this.isSecretCut || isNoPacket(walk));
    this.spillsSecret = this.isSecretCut ||= this.isAstray && this.openType === 'connect';
    if (this.isAstray) return this.astray(walk);
    if (this.isSecretCut) return undefined;
    this.openType = isOpenEnded(walk) ? type : undefined;
    this.openTopic = topic;
    this.openLength = walk.end - walk.frame.body;
    this.isSecretCut = walk.misfit === 'short' && (type === 'connect' || type === 'auth');
    return defect;
  }

  /** Takes in a PUBLISH or a PUBACK that has no defect. */
  followPlain(frame: Frame, topic: string | undefined): void {
    this.isAstray = false;
    this.spillsSecret = this.isSecretCut;
    if (this.isSecretCut) return;
    this.openType = codeOf(frame) === PacketCode.publish ? 'publish' : undefined;
    this.openTopic = topic;
    this.openLength = frame.end - frame.body;
  }

  /** The next packet does not follow the last. */
  breakOff(): void {
    if (!this.isSecretCut) this.openType = undefined;
  }

  private astray({ defect, version, frame }: Walk): MarkedDefect {
    const { openType = '', openTopic, openLength } = this;
    const before = `the ${openType.toUpperCase()}${openTopic ? ` to ${quote(Buffer.from(openTopic))}` : ''} before them`;
    const symptom = this.spillsSecret || !defect ? '' : `; read as one, ${defect.message}`;
    return {
      message: `these bytes are no packet, and the likely cause is ${before}, whose Remaining Length of ${bytesIn(openLength)} is too short${symptom}`,
      clause: clauseOf('remainingLength', version) ?? '',
      start: 0,
      end: frame.end - frame.start,
    };
  }
}
