// Reads a rule's YAML by what each key expects, so that a value keeps the text that was typed: `007` is no number.

import { isAlias, isMap, isScalar, isSeq } from 'yaml';
import { describeError } from '../../support/errors.js';
import { unknownKey } from './hints.js';
import { QUOTE, YamlFile } from './yaml-file.js';
import { settleSchema } from './yaml-schema.js';
import { type Kind, restoreCutWords, textFault, textOf } from './yaml-text.js';

/** Any other key holds words. */
const KINDS: Partial<Record<string, Kind>> = {
  topic: 'topic',
  rename: 'topic',
  otherwise: 'topic',
  name: 'prose',
  deny: 'prose',
  when: 'expression',
  payload: 'expression',
  userProperties: 'expression',
};
/** `null` is a name that devices do send, and a value in CEL. For these keys, its author means "none". */
const NEVER_NULL = ['rename', 'otherwise', 'deny', 'schema'];

/** A rules file's values. */
export class Source extends YamlFile {
  /** Throws if YAML has changed what was typed for this key. */
  vet(key: string, given: unknown): void {
    const node = this.resolve(given);
    if (key === 'schema' && isMap(node)) {
      settleSchema(this, node);
      return;
    }
    const values = isSeq(node) ? node.items : isMap(node) ? node.items.map(({ value }) => value) : [node];
    for (const value of values.map((one) => this.resolve(one)).filter(isScalar)) {
      const isNull =
        value.source === '~' ? key !== 'name' : value.source === 'null' && NEVER_NULL.includes(key);
      if (isNull && value.type === 'PLAIN' && value.tag === undefined)
        throw new Error(
          `to YAML, ${textOf(value)} is no value; leave the key out, or if it is text, ${QUOTE}`,
        );
      if (KINDS[key] === 'prose') restoreCutWords(this, value);
      const fault = textFault(this, value, KINDS[key] ?? 'word');
      if (fault !== undefined) throw new Error(fault);
    }
  }

  resolve(node: unknown): unknown {
    if (!isAlias(node)) return node;
    const resolved = node.resolve(this.document);
    if (!resolved) throw new Error(`YAML takes a leading * as an alias; ${QUOTE}`);
    return resolved;
  }

  text(given: unknown): string {
    const node = this.resolve(given);
    if (isMap(node) || isSeq(node))
      throw new Error(`expected text; if it starts with {, [, "- " or "? ", or holds ": ", ${QUOTE}`);
    const text = isScalar(node) ? textOf(node) : '';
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
    const names = node.items.map(({ key }) => this.text(key));
    if (names.includes('<<'))
      throw new Error('<< merges nothing here; repeat the keys, each with an alias if you like');
    // The parser misses those that differ in their quotes, or come by an alias.
    const twice = names.find((name, index) => names.indexOf(name) !== index);
    if (twice !== undefined) throw new Error(`the key ${twice} is there twice; give it once`);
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
  hasUnknownKey = false;
  private readonly pairs = new Map<string, { value: unknown; key: unknown }>();

  constructor(
    private readonly source: Source,
    node: unknown,
    known: readonly Key[],
  ) {
    for (const [name, value, key] of source.entries(node)) {
      this.pairs.set(name, { value, key });
      if (known.includes(name as Key)) continue;
      source.refuse(key, unknownKey(name, known));
      this.hasUnknownKey = true;
    }
  }

  has(name: Key): boolean {
    return this.pairs.has(name);
  }

  /** Undefined if it is absent, or wrong. */
  get<Value>(name: Key, read: (node: unknown) => Value): Value | undefined {
    const pair = this.pairs.get(name);
    if (!pair) return undefined;
    return this.source.attempt(pair.key, name, () => {
      this.source.vet(name, pair.value);
      return read(pair.value);
    });
  }

  warn(name: Key, message: string): void {
    this.source.warn(this.pairs.get(name)?.key, `${name}: ${message}`);
  }

  refuse(name: Key, message: string): void {
    if (this.has(name)) this.source.refuse(this.pairs.get(name)?.key, `${name}: ${message}`);
  }
}
