// Reads the values of a rules file. Each key is read as the type that it expects, and not as the type that YAML would
// infer, so a value keeps the text that was typed: the user name `007` does not become the number 7.

import { isAlias, isMap, isScalar, isSeq } from 'yaml';
import { describeError } from '../../support/errors.js';
import { unknownKey } from './hints.js';
import { QUOTE, YamlFile } from './yaml-file.js';
import { normalizeSchema } from './yaml-schema.js';
import { type Kind, restoreCommentedText, textError, textOf } from './yaml-text.js';

/** The kind of text that each key holds. Any other key holds a `word`. */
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
/**
 * Keys for which an unquoted `null` is an error, because its author meant "none". Elsewhere it is accepted: devices do
 * send `null` as a name, and it is a value in CEL.
 */
const NEVER_NULL = ['rename', 'otherwise', 'deny', 'schema'];

/** A parsed rules file. Its methods read one YAML node each, and throw if the node is not what they expect. */
export class RulesDocument extends YamlFile {
  /** Throws if YAML reads this key's value differently from what its author probably meant. */
  checkSyntax(key: string, nodeOrAlias: unknown): void {
    const node = this.resolve(nodeOrAlias);
    if (key === 'schema' && isMap(node)) {
      normalizeSchema(this, node);
      return;
    }
    const values = isSeq(node) ? node.items : isMap(node) ? node.items.map(({ value }) => value) : [node];
    for (const value of values.map((item) => this.resolve(item)).filter(isScalar)) {
      const isNull =
        value.source === '~' ? key !== 'name' : value.source === 'null' && NEVER_NULL.includes(key);
      if (isNull && value.type === 'PLAIN' && value.tag === undefined)
        throw new Error(
          `to YAML, ${textOf(value)} means null; leave the key out, or if it is text, ${QUOTE}`,
        );
      if (KINDS[key] === 'prose') restoreCommentedText(this, value);
      const problem = textError(this, value, KINDS[key] ?? 'word');
      if (problem !== undefined) throw new Error(problem);
    }
  }

  /** Follows an alias to the node that it refers to. */
  resolve(node: unknown): unknown {
    if (!isAlias(node)) return node;
    const resolved = node.resolve(this.document);
    if (!resolved) throw new Error(`YAML takes a leading * as an alias; ${QUOTE}`);
    return resolved;
  }

  text(nodeOrAlias: unknown): string {
    const node = this.resolve(nodeOrAlias);
    if (isMap(node) || isSeq(node))
      throw new Error(`expected text; if it starts with {, [, "- " or "? ", or holds ": ", ${QUOTE}`);
    const text = isScalar(node) ? textOf(node) : '';
    if (text === '') throw new Error(`it is empty; if it starts with #, ${QUOTE}`);
    if (/^[“”‘’„]/.test(text)) throw new Error('it has curly quotes; use straight ones');
    return text;
  }

  /** One value, or a list of them. */
  texts(nodeOrAlias: unknown): string[] {
    const node = this.resolve(nodeOrAlias);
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

  entries(nodeOrAlias: unknown): [name: string, value: unknown, key: unknown][] {
    const node = this.resolve(nodeOrAlias);
    if (!isMap(node)) throw new Error('expected keys, each with a value');
    const names = node.items.map(({ key }) => this.text(key));
    if (names.includes('<<'))
      throw new Error('<< is not supported here; repeat the keys, each with an alias if you like');
    // The YAML parser misses duplicate keys that differ only in their quotes, or that come from an alias.
    const duplicate = names.find((name, index) => names.indexOf(name) !== index);
    if (duplicate !== undefined) throw new Error(`the key ${duplicate} appears twice; give it once`);
    return node.items.map(({ key, value }) => [this.text(key), value, key]);
  }

  /** Calls `read`. If that throws, records the error at the line of `node` and returns undefined. */
  attempt<Value>(node: unknown, label: string, read: () => Value): Value | undefined {
    try {
      return read();
    } catch (error) {
      this.refuse(node, `${label}: ${describeError(error)}`);
      return undefined;
    }
  }
}

/**
 * The keys of one YAML map, such as a rule. Errors are recorded and not thrown, so that all can be reported together.
 */
export class Fields<Key extends string> {
  hasUnknownKey = false;
  private readonly pairs = new Map<string, { value: unknown; key: unknown }>();

  constructor(
    private readonly source: RulesDocument,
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

  /** Reads a key's value with `read`. Returns undefined if the key is absent or its value is invalid. */
  get<Value>(name: Key, read: (node: unknown) => Value): Value | undefined {
    const pair = this.pairs.get(name);
    if (!pair) return undefined;
    return this.source.attempt(pair.key, name, () => {
      this.source.checkSyntax(name, pair.value);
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
