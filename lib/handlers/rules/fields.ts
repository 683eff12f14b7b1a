// Reads a rule's YAML by what each key expects, so that a value keeps the text that was typed: `007` is no number.

import { closest } from 'fastest-levenshtein';
import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml';
import { describeError } from '../../support/errors.js';

const QUOTE = 'put it in quotes';

/** A YAML file, and all that is wrong with it. */
export class Source {
  readonly document: Document;
  private readonly lines = new LineCounter();
  private readonly problems: [line: number, message: string][] = [];

  constructor(
    readonly path: string,
    text: string,
  ) {
    this.document = parseDocument(text, { lineCounter: this.lines, prettyErrors: false });
    for (const { pos, code, message } of [...this.document.errors, ...this.document.warnings]) {
      const hint = /ALIAS|TAG|IMPLICIT_KEY|SCALAR_START/.test(code) ? `; if this is a value, ${QUOTE}` : '';
      this.problems.push([this.lines.linePos(pos[0]).line, message + hint]);
    }
    // The parser's own words for these name something else.
    const stray = this.problems.length > 0 ? /^ *\t|\u00A0/m.exec(text) : null;
    if (stray)
      this.problems.splice(0, Infinity, [
        this.lines.linePos(stray.index).line,
        'the line has a tab or a no-break space; use plain spaces',
      ]);
  }

  lineOf(node: unknown): number {
    return Math.max(this.lines.linePos(isNode(node) ? (node.range?.[0] ?? 0) : 0).line, 1);
  }

  refuse(node: unknown, message: string): void {
    this.problems.push([this.lineOf(node), message]);
  }

  throwIfAny(): void {
    const lines = this.problems
      .sort(([one], [other]) => one - other)
      .map(([line, message]) => `${this.path}:${line}: ${message}`);
    if (lines.length > 0) throw new Error([...new Set(lines)].join('\n'));
  }

  resolve(node: unknown): unknown {
    if (!isAlias(node)) return node;
    const resolved = node.resolve(this.document);
    if (!resolved) throw new Error(`YAML takes a leading * as an alias; ${QUOTE}`);
    return resolved;
  }

  text(given: unknown): string {
    const node = this.resolve(given);
    if (isMap(node) || isSeq(node)) throw new Error(`expected text; if it starts with { or [, ${QUOTE}`);
    const text = isScalar(node) ? (node.source ?? '') : '';
    if (text === '') throw new Error(`it is empty; if it starts with #, ${QUOTE}`);
    if (/^[“”‘’„]/.test(text)) throw new Error('it has curly quotes; use straight ones');
    return text;
  }

  /** One value, or a list of them. */
  texts(given: unknown): string[] {
    const node = this.resolve(given);
    if (isScalar(node) && node.type === 'PLAIN' && this.text(node).includes(','))
      throw new Error(`a list needs brackets, as in [a, b]; if the comma is part of one value, ${QUOTE}`);
    if (!isSeq(node)) return [this.text(node)];
    if (node.items.length === 0) throw new Error('its list is empty');
    return node.items.map((item) => this.text(item));
  }

  flag(node: unknown): boolean {
    const text = this.text(node).toLowerCase();
    if (text !== 'true' && text !== 'false') throw new Error('expected true or false');
    return text === 'true';
  }

  entries(given: unknown): [name: string, value: unknown, key: unknown][] {
    const node = this.resolve(given);
    if (!isMap(node)) throw new Error('expected keys, each with a value');
    return node.items.map(({ key, value }) => [this.text(key), value, key]);
  }

  /** Undefined, and a problem at `node`, if `read` throws. */
  attempt<Value>(node: unknown, label: string, read: () => Value): Value | undefined {
    try {
      return read();
    } catch (error) {
      this.refuse(node, `${label}: ${describeError(error)}`);
      return undefined;
    }
  }
}

/** The keys of one map. */
export class Fields<Key extends string> {
  private readonly pairs = new Map<string, { value: unknown; key: unknown }>();

  constructor(
    private readonly source: Source,
    node: unknown,
    known: readonly Key[],
  ) {
    for (const [name, value, key] of source.entries(node)) {
      this.pairs.set(name, { value, key });
      if (!known.includes(name as Key))
        source.refuse(key, `there is no key ${name}; the nearest is ${closest(name, known)}`);
    }
  }

  has(name: Key): boolean {
    return this.pairs.has(name);
  }

  /** Undefined if it is absent, or wrong. */
  get<Value>(name: Key, read: (node: unknown) => Value): Value | undefined {
    const pair = this.pairs.get(name);
    return pair && this.source.attempt(pair.key, name, () => read(pair.value));
  }

  refuse(name: Key, message: string): void {
    if (this.has(name)) this.source.refuse(this.pairs.get(name)?.key, `${name}: ${message}`);
  }
}
