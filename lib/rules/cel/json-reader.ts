// JSON as expressions see it. JSON.parse would round long numbers, turn 21.0 into 21 and put keys that are numbers first.

import { Work } from '../../payload/work.js';
import { parseJson } from '../../support/json.js';
import { CelMap, fail, hashable, Spelt, type Value } from './values.js';

export const MAX_DEPTH = 64;
const MAX_DIGITS = 100;
/** A double holds any decimal of so many digits. */
const SURE_DIGITS = 15;
const STEPS = { value: 4, escapes: 40, spelling: 30, container: 24, spelt: 12, longNumber: 60 };
const [QUOTE, COMMA, MINUS, POINT, ZERO, COLON, BACKSLASH] = [0x22, 0x2c, 0x2d, 0x2e, 0x30, 0x3a, 0x5c];
const [OPEN_LIST, CLOSE_LIST, OPEN_MAP, CLOSE_MAP] = [0x5b, 0x5d, 0x7b, 0x7d];
const EXPONENT = /[eE][-+]?\d+/y;
const WORDS = [true, false, null].map((value) => ({ value, word: String(value) }));
const [EMPTY_LIST, EMPTY_MAP] = [[], new CelMap([], [], new Work())];
/** The escapes that JSON.stringify would not write. */
const OPTIONAL_ESCAPE = /\\[u/]/;

/** How a payload wrote those of its strings that have such escapes, by their `hashable` text. */
export type Spellings = ReadonlyMap<string, string>;
const spellingsByPayload = new WeakMap<object, Spellings>();

/** Each method gives undefined for what is no JSON. */
class Reader {
  private at = 0;
  // The members of all open containers, so that each gets a list of just its size.
  private readonly keys: string[] = [];
  private readonly values: Value[] = [];
  /** The last map at each depth. Records mostly have the keys of the one before, and can share them. */
  private readonly lastMaps: CelMap[] = [];
  private spellings: Map<string, string> | undefined;

  constructor(
    private readonly json: string,
    private readonly work: Work,
  ) {}

  whole(): Value | undefined {
    const value = this.value(1);
    if (this.spellings && value instanceof Object) spellingsByPayload.set(value, this.spellings);
    return this.peek() === -1 ? value : undefined;
  }

  private codeAt(at: number): number {
    return at < this.json.length ? this.json.charCodeAt(at) : -1;
  }

  /** The next character that is no space. */
  private peek(): number {
    for (; ; this.at++) {
      const code = this.codeAt(this.at);
      if (code !== 0x20 && code !== 0x0a && code !== 0x0d && code !== 0x09) return code;
    }
  }

  private takes(code: number): boolean {
    if (this.peek() !== code) return false;
    this.at++;
    return true;
  }

  private value(depth: number): Value | undefined {
    this.work.spend(STEPS.value);
    const code = this.peek();
    if (code === QUOTE) return this.text();
    if (code < COLON) return this.number();
    if (code === OPEN_LIST || code === OPEN_MAP) return this.container(code === OPEN_MAP, depth);
    for (const { value, word } of WORDS)
      if (word.charCodeAt(0) === code && this.json.startsWith(word, this.at)) {
        this.at += word.length;
        return value;
      }
    return undefined;
  }

  private container(isMap: boolean, depth: number): Value | undefined {
    if (depth > MAX_DEPTH) fail(`the payload is nested over ${MAX_DEPTH} deep`);
    const { keys, values, work } = this;
    const [firstKey, firstValue, close] = [keys.length, values.length, isMap ? CLOSE_MAP : CLOSE_LIST];
    work.spend(STEPS.container);
    this.at++;
    if (this.peek() !== close)
      do {
        if (isMap) {
          const key = this.peek() === QUOTE ? this.text() : undefined;
          if (key === undefined || !this.takes(COLON)) return undefined;
          keys.push(key);
        }
        const value = this.value(depth + 1);
        if (value === undefined) return undefined;
        values.push(value);
      } while (this.takes(COMMA));
    if (!this.takes(close)) return undefined;
    if (values.length === firstValue) return isMap ? EMPTY_MAP : EMPTY_LIST;
    const members = values.splice(firstValue);
    if (!isMap) return members;
    const [own, last] = [keys.splice(firstKey), this.lastMaps[depth]?.keys];
    const isAlike = last?.length === own.length && own.every((key, at) => key === last[at]);
    return (this.lastMaps[depth] = new CelMap(isAlike ? last : own, members, work));
  }

  private text(): string | undefined {
    const start = this.at;
    let [end, hasEscapes] = [start + 1, false];
    for (let code; (code = this.codeAt(end)) !== QUOTE; end += code === BACKSLASH ? 2 : 1) {
      if (code < 0x20) return undefined;
      hasEscapes ||= code === BACKSLASH;
    }
    this.at = end + 1;
    if (!hasEscapes) return this.json.slice(start + 1, end);
    this.work.spend(STEPS.escapes);
    const written = this.json.slice(start, this.at);
    const text = parseJson(written) as string | undefined;
    if (text === undefined || !OPTIONAL_ESCAPE.test(written)) return text;
    const spellings = (this.spellings ??= new Map());
    if (spellings.size < spellings.set(hashable(text), written).size) this.work.spend(STEPS.spelling);
    return text;
  }

  /** Reads digits on to the end of `before`. */
  private digits(before: number): number {
    let number = before;
    for (let digit; (digit = this.codeAt(this.at) - ZERO) >= 0 && digit <= 9; this.at++)
      number = number * 10 + digit;
    return number;
  }

  private number(): Value | undefined {
    const start = this.at;
    const sign = this.takes(MINUS) ? -1 : 1;
    const first = this.at;
    let number = this.digits(0);
    const point = this.at;
    if (point === first || (point > first + 1 && this.codeAt(first) === ZERO)) return undefined;
    if (this.codeAt(point) === POINT) {
      this.at++;
      number = this.digits(number);
      if (this.at === point + 1) return undefined;
    }
    if (this.at - first > SURE_DIGITS || (this.codeAt(this.at) | 0x20) === 0x65)
      return this.longNumber(start, this.at === point);
    if (this.at === point && (number > 0 || sign > 0)) return sign * number;
    let scale = 1;
    for (let at = point + 1; at < this.at; at++) scale *= 10;
    const value = (sign * number) / scale;
    // JavaScript writes no last zero, and what is smaller than this with an exponent.
    if (number % 10 !== 0 && Math.abs(value) >= 1e-6) return value;
    this.work.spend(STEPS.spelt);
    return new Spelt(value, this.json.slice(start, this.at));
  }

  private longNumber(start: number, hasNoFraction: boolean): Value {
    const end = (EXPONENT.lastIndex = this.at);
    if (EXPONENT.test(this.json)) this.at = EXPONENT.lastIndex;
    this.work.spend(STEPS.longNumber);
    const text = this.json.slice(start, this.at);
    const value = Number(text);
    if (!hasNoFraction || this.at > end || Number.isSafeInteger(value)) return new Spelt(value, text);
    return text.length > MAX_DIGITS ? fail('a number in the payload is too long') : BigInt(text);
  }
}

/** A failing parse is slow, and most plain text shows itself at once. */
export function mayBeJson(text: string): boolean {
  return /^\s*[[{"\dtfn-]/.test(text);
}

/** Undefined if it is no JSON. A whole number that a double cannot hold becomes an int. */
export function readJson(json: string, work: Work): Value | undefined {
  if (!mayBeJson(json)) return undefined;
  work.spend(json.length);
  return new Reader(json, work).whole();
}

/** `payload` is what `readJson` gave. */
export function spellingsIn(payload: unknown): Spellings | undefined {
  return payload instanceof Object ? spellingsByPayload.get(payload) : undefined;
}
