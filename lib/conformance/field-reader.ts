import { MAX_LIST_ITEMS } from '../wire/decode-limits.js';
import { firstByte, type Frame, type PacketType, type ProtocolVersion, typeOf } from '../wire/frame.js';
import { Reader } from '../wire/reader.js';
import { varintSize } from '../wire/writer.js';
import { clauseOf, type Rule, sectionOf } from './clauses.js';
import type { MarkedDefect } from './defect.js';
import type { Sender } from './sender.js';

/** One for all walks, since making an Error costs more than judging a hundred packets. */
const OVER = new Error('the walk is over');

/** The rules that say that a field must be there. */
const PRESENCE: Partial<Record<string, Rule>> = {
  'client id': 'missingClientId',
  'will topic': 'missingWill',
  'will payload': 'missingWill',
  'user name': 'missingUserName',
  password: 'missingPassword',
};

export function bytesIn(count: number): string {
  return count === 1 ? '1 byte' : `${count} bytes`;
}

/** Reads one packet field by field, up to its first defect. `end` is the one that the packet declares. */
export class Walk extends Reader {
  readonly type: PacketType;
  readonly flags: number;
  defect: MarkedDefect | undefined;
  /** Set if that defect is that the packet is too short or too long for its fields. */
  misfit: 'short' | 'long' | undefined;
  /** Where the field that was read last begins. */
  fieldStart: number;

  /** `rest` is how much of the packet lies beyond the frame. Nothing is said of that part. */
  constructor(
    readonly frame: Frame,
    rest: number,
    readonly version: ProtocolVersion,
    readonly sender: Sender,
  ) {
    super(frame.buffer, frame.body, frame.end + rest);
    this.type = typeOf(frame);
    this.flags = firstByte(frame) & 0xf;
    this.fieldStart = frame.body;
  }

  get name(): string {
    return this.type === 'reserved' ? 'packet' : this.type.toUpperCase();
  }

  run(check: (walk: Walk) => void): MarkedDefect | undefined {
    try {
      check(this);
    } catch (error) {
      if (error !== OVER) throw error;
    }
    return this.defect;
  }

  /** Ends the walk, if its version has the rule. `words` follow the packet's name. By default it marks the last field. */
  breaks(rule: Rule, words: string, start = this.fieldStart, end = this.offset): void {
    const clause = clauseOf(rule, this.version);
    if (clause !== undefined) this.breaksClause(clause, words, start, end);
  }

  breaksClause(clause: string, words: string, start = this.fieldStart, end = this.offset): never {
    const { frame } = this;
    this.defect = {
      message: `the ${this.name}${words.startsWith("'") ? '' : ' '}${words}`,
      clause,
      start: Math.min(start, frame.end - 1) - frame.start,
      end: Math.min(end, frame.end) - frame.start,
    };
    throw OVER;
  }

  breaksFirstByte(rule: Rule, words: string): void {
    this.breaks(rule, words, this.frame.start, this.frame.start + 1);
  }

  breaksLength(rule: Rule, words: string): void {
    this.breaks(rule, words, this.frame.start + 1, this.frame.body);
  }

  override skip(count: number, what: string): number {
    const start = this.offset;
    if (start + count > this.end) this.runsOut(count, what);
    if (start + count > this.frame.end) throw OVER;
    this.fieldStart = start;
    this.offset += count;
    return start;
  }

  override varint(what: string): number {
    const start = this.offset;
    let value = 0;
    for (let shift = 0, byte = 0x80; byte >= 0x80; shift += 7) {
      if (shift === 28)
        this.breaksClause(sectionOf('1.5.5', 5), `'s ${what} takes more than four bytes`, start);
      byte = this.uint8(what);
      value |= (byte & 0x7f) << shift;
    }
    this.fieldStart = start;
    if (this.offset - start > varintSize(value))
      this.breaks('shortestInteger', `'s ${what} of ${value} takes more bytes than it needs`);
    return value;
  }

  /** Steps over a field that begins with its length, and returns where its value starts. */
  field(what: string): number {
    return this.skip(this.uint16(what), what);
  }

  /** Call before each item of a list. A list that is longer than the relay allows ends the walk with no verdict. */
  limitList(itemsRead: number): void {
    if (itemsRead < MAX_LIST_ITEMS) return;
    // The unread part may define an alias or use a packet id.
    this.sender.loseTrack();
    throw OVER;
  }

  /** Nothing may follow. */
  finish(): void {
    if (this.done) return;
    this.misfit = 'long';
    const { body, end, start } = this.frame;
    const words = `'s Remaining Length of ${this.end - body} counts ${bytesIn(this.end - this.offset)} beyond its last field`;
    this.breaks(
      'remainingLength',
      words,
      this.offset < end ? this.offset : start + 1,
      this.offset < end ? end : body,
    );
  }

  private runsOut(count: number, what: string): void {
    const left = this.end - this.offset;
    this.misfit = 'short';
    if (left === 0)
      this.breaksLength(
        PRESENCE[what] ?? 'remainingLength',
        `ends before its ${what}, by its Remaining Length of ${this.end - this.frame.body}`,
      );
    // What is taken for a length may be two bytes of a secret.
    const sizes =
      this.type === 'connect' || this.type === 'auth' ? '' : `, of which it has ${left} of ${bytesIn(count)}`;
    const words = `ends inside its ${what}${sizes}: that field's length or the Remaining Length is wrong`;
    this.breaks('remainingLength', words, this.offset, this.end);
  }
}
