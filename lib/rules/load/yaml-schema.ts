// A JSON Schema that is written as YAML. Unlike a rule's values, a schema's have the types that YAML gives them.

import {
  isMap,
  isNode,
  isPair,
  isScalar,
  isSeq,
  type Pair,
  parseDocument,
  type Scalar,
  visit,
  type YAMLMap,
} from 'yaml';
import { parseJson } from '../../support/json.js';
import { NO_COMMENTS, QUOTE, YamlFile } from './yaml-file.js';
import { CUT_SHORT, escapeFault, isBlock, textFault, textOf } from './yaml-text.js';

const JSON_LITERAL = /^(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?)$/;
/** No verdict depends on these. */
const NOTES = ['title', 'description', '$comment', 'default', 'example', 'examples'];
const ONE_LINERS = ['pattern', '$ref', '$id', '$schema', 'type', 'format', 'required'];

function nameOf({ key }: Pair): string {
  return isScalar(key) ? (key.source ?? '') : '';
}

function typeFault(
  file: YamlFile,
  { value, source = '' }: Scalar,
  keyword: string,
  owner: unknown,
): string | undefined {
  const isChoice = keyword === 'enum' || keyword === 'const';
  const wantsText = isChoice
    ? value !== null && isMap(owner) && owner.get('type') === 'string'
    : ONE_LINERS.includes(keyword);
  const isOld = file.document.directives?.yaml.version === '1.1';
  const isChanged = isChoice && !JSON_LITERAL.test(source) && (isOld || /^0\d/.test(source));
  if (!wantsText && !isChanged) return undefined;
  return `YAML reads ${source} as ${value instanceof Date ? 'a date' : String(value)}, not as text; ${QUOTE}`;
}

function valueFault(file: YamlFile, node: Scalar, keyword: string, owner: unknown): string | undefined {
  if (NOTES.includes(keyword)) return undefined;
  if (node.type === 'PLAIN' && node.source === '')
    return /#\S/.test(file.around(node).join('')) ? CUT_SHORT : undefined;
  if (node.type === 'PLAIN' && /^(?:[-\d.]+|true|false|null)\s+\/[/*]/.test(node.source ?? ''))
    return NO_COMMENTS;
  if (typeof node.value !== 'string')
    return node.type === 'PLAIN' && node.tag === undefined
      ? typeFault(file, node, keyword, owner)
      : undefined;
  // `|+` asks for its line ends.
  if (
    isBlock(node) &&
    !/^.\d?\+/.test(file.written(node)) &&
    (ONE_LINERS.includes(keyword) || !textOf(node).includes('\n'))
  )
    node.value = textOf(node);
  // A pattern may well mean a control character.
  if (keyword === 'pattern' && node.type === 'QUOTE_DOUBLE') return escapeFault(node);
  if (ONE_LINERS.includes(keyword)) return textFault(file, node, 'word');
  return node.type === 'PLAIN' && /^ #\d/.test(file.around(node)[1]) ? CUT_SHORT : undefined;
}

function keyFault(file: YamlFile, { key, value }: Pair, owner: unknown): string | undefined {
  if (!isScalar(key))
    return isMap(key) || isSeq(key) ? `YAML takes a leading [, { or ? as its own; ${QUOTE}` : undefined;
  // Under `%YAML 1.1` it does merge.
  if (typeof key.value === 'symbol') return undefined;
  if (key.type === 'PLAIN' && key.source === '<<') return 'YAML 1.2 has no <<; join schemas with allOf';
  if (key.type === 'PLAIN' && /^\/[/*]/.test(key.source ?? '')) return NO_COMMENTS;
  if (value === null && isMap(owner) && owner.flow) return `a comma ends a value within { }; ${QUOTE}`;
  // The property `007` is not `7`.
  key.value = key.source;
  return escapeFault(key) ?? (file.written(key).includes('\n') ? 'keep a key on one line' : undefined);
}

/** Makes the schema's nodes say what was meant, and refuses in `file` those that cannot. */
export function settleSchema(file: YamlFile, schema: YAMLMap): void {
  visit(schema, {
    Pair(_key, pair, path): void {
      const fault = keyFault(file, pair, path.at(-1));
      if (fault !== undefined) file.refuse(isNode(pair.key) ? pair.key : schema, `schema: ${fault}`);
    },
    Scalar(key, node, path): void {
      const at = path.findLastIndex(isPair);
      const pair = path[at];
      if (key === 'key' || !isPair(pair)) return;
      // Within these, `type` and `required` are a payload's own fields.
      const isData = path
        .slice(0, at)
        .some((outer) => isPair(outer) && /^(?:const|enum|default|examples?)$/.test(nameOf(outer)));
      const isProperty = isPair(path[at - 2]) && /properties$/i.test(nameOf(path[at - 2] as Pair));
      const keyword =
        isData || isProperty || (nameOf(pair) === 'required' && key === 'value') ? '' : nameOf(pair);
      const fault = valueFault(file, node, keyword, path[at - 1]);
      if (fault !== undefined) file.refuse(node, `${nameOf(pair)}: ${fault}`);
    },
  });
}

/** The content of a schema's own file. Throws with the path and the line. */
export function parseSchema(path: string, text: string, warn: (warning: string) => void): unknown {
  // JSON has one reading, so nothing in it is a slip of YAML's.
  const json = parseJson(text);
  if (json !== undefined) {
    for (const { code, linePos } of parseDocument(text).errors)
      if (code === 'DUPLICATE_KEY')
        warn(`${path}:${linePos?.[0].line ?? 1}: the key is there twice, and only the last counts`);
    return json;
  }
  const file = new YamlFile(path, text);
  file.throwIfAny();
  const { contents } = file.document;
  if (isMap(contents)) settleSchema(file, contents);
  file.throwIfAny();
  return file.document.toJS();
}
