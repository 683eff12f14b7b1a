import { MAX_LIST_ITEMS } from '../wire/decode-limits.js';
import { firstByte, type Frame, type PacketType, type ProtocolVersion, typeOf } from '../wire/frame.js';
import { Reader } from '../wire/reader.js';
import { varintSize } from '../wire/writer.js';
import { clauseOf, type Rule, sectionOf } from './clauses.js';
import type { MarkedDefect } from './defect.js';
import type { Sender } from './sender.js';

/**
 * Thrown to stop checking a packet. It is shared, since creating an Error costs more than checking a hundred
 * packets.
 */
const STOP = new Error('the check of this packet has stopped');

/** For each required CONNECT field, the rule that is broken if it is missing. */
const PRESENCE: Partial<Record<string, Rule>> = {
  'client id': 'missingClientId',
  'will topic': 'missingWill',
  'will payload': 'missingWill',
  'user name': 'missingUserName',
  password: 'missingPassword',
};

export function formatByteCount(count: number): string {
  return count === 1 ? '1 byte' : `${count} bytes`;
}

/**
 * Reads one packet field by field, and stops at its first defect. The rule functions report a defect through the
 * `violation` methods, which throw to unwind to `run()`. `end` is the end that the packet declares, which may be
 * past the end of the frame.
 */
export class FieldReader extends Reader {
  readonly type: PacketType;
  readonly flags: number;
  defect: MarkedDefect | undefined;
  /** Set if the defect is that the packet is too short or too long for its fields. */
  lengthMismatch: 'short' | 'long' | undefined;
  /** Where the field that was read last begins. */
  fieldStart: number;

  /** `missingBytes` is how much of the packet lies beyond the frame. That part is not checked. */
  constructor(
    readonly frame: Frame,
    missingBytes: number,
    readonly version: ProtocolVersion,
    readonly sender: Sender,
  ) {
    super(frame.buffer, frame.body, frame.end + missingBytes);
    this.type = typeOf(frame);
    this.flags = firstByte(frame) & 0xf;
    this.fieldStart = frame.body;
  }

  get name(): string {
    return this.type === 'reserved' ? 'packet' : this.type.toUpperCase();
  }

  run(check: (reader: FieldReader) => void): MarkedDefect | undefined {
    try {
      check(this);
    } catch (error) {
      if (error !== STOP) throw error;
    }
    return this.defect;
  }

  /**
   * Records a defect and stops the check, unless this MQTT version lacks the rule, in which case it returns.
   * `message` is appended to the packet's name, as in "the PUBLISH" + "'s topic is empty". The marked bytes default
   * to the last field read.
   */
  violation(rule: Rule, message: string, start = this.fieldStart, end = this.offset): void {
    const clause = clauseOf(rule, this.version);
    if (clause !== undefined) this.violationOfClause(clause, message, start, end);
  }

  violationOfClause(clause: string, message: string, start = this.fieldStart, end = this.offset): never {
    const { frame } = this;
    this.defect = {
      message: `the ${this.name}${message.startsWith("'") ? '' : ' '}${message}`,
      clause,
      start: Math.min(start, frame.end - 1) - frame.start,
      end: Math.min(end, frame.end) - frame.start,
    };
    throw STOP;
  }

  violationInFirstByte(rule: Rule, message: string): void {
    this.violation(rule, message, this.frame.start, this.frame.start + 1);
  }

  violationInLength(rule: Rule, message: string): void {
    this.violation(rule, message, this.frame.start + 1, this.frame.body);
  }

  override skip(count: number, what: string): number {
    const start = this.offset;
    if (start + count > this.end) this.reportTruncation(count, what);
    if (start + count > this.frame.end) throw STOP;
    this.fieldStart = start;
    this.offset += count;
    return start;
  }

  override varint(what: string): number {
    const start = this.offset;
    let value = 0;
    for (let shift = 0, byte = 0x80; byte >= 0x80; shift += 7) {
      if (shift === 28)
        this.violationOfClause(sectionOf('1.5.5', 5), `'s ${what} takes more than four bytes`, start);
      byte = this.uint8(what);
      value |= (byte & 0x7f) << shift;
    }
    this.fieldStart = start;
    if (this.offset - start > varintSize(value))
      this.violation('shortestInteger', `'s ${what} of ${value} takes more bytes than it needs`);
    return value;
  }

  /** Steps over a field that begins with its length, and returns where its value starts. */
  field(what: string): number {
    return this.skip(this.uint16(what), what);
  }

  /**
   * Call this before each item of a list. A list that is longer than the relay allows stops the check with no
   * defect.
   */
  limitList(itemsRead: number): void {
    if (itemsRead < MAX_LIST_ITEMS) return;
    // The unread part may define an alias or use a packet id.
    this.sender.loseTrack();
    throw STOP;
  }

  /** Reports a defect if any bytes follow the last field. */
  expectEnd(): void {
    if (this.done) return;
    this.lengthMismatch = 'long';
    const { body, end, start } = this.frame;
    const message = `'s Remaining Length of ${this.end - body} counts ${formatByteCount(this.end - this.offset)} beyond its last field`;
    this.violation(
      'remainingLength',
      message,
      this.offset < end ? this.offset : start + 1,
      this.offset < end ? end : body,
    );
  }

  private reportTruncation(count: number, what: string): void {
    const left = this.end - this.offset;
    this.lengthMismatch = 'short';
    if (left === 0)
      this.violationInLength(
        PRESENCE[what] ?? 'remainingLength',
        `ends before its ${what}, by its Remaining Length of ${this.end - this.frame.body}`,
      );
    // Sizes are left out for CONNECT and AUTH, where a misread length may be two bytes of a secret.
    const sizes =
      this.type === 'connect' || this.type === 'auth'
        ? ''
        : `, of which it has ${left} of ${formatByteCount(count)}`;
    const message = `ends inside its ${what}${sizes}: that field's length or the Remaining Length is wrong`;
    this.violation('remainingLength', message, this.offset, this.end);
  }
}
