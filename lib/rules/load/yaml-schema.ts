// Reads a JSON Schema that is written in YAML. Unlike a rule's values, a schema's values have the types that YAML
// infers, so this file looks for places where YAML's reading is not what the author meant.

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
import { CUT_SHORT, escapeError, isBlock, textError, textOf } from './yaml-text.js';

const JSON_LITERAL = /^(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?)$/;
/** Annotations, which do not affect validation and so are not checked. */
const ANNOTATIONS = ['title', 'description', '$comment', 'default', 'example', 'examples'];
/** Keywords whose values are single-line strings. */
const SINGLE_LINE_KEYWORDS = ['pattern', '$ref', '$id', '$schema', 'type', 'format', 'required'];

function nameOf({ key }: Pair): string {
  return isScalar(key) ? (key.source ?? '') : '';
}

/** Checks a value that YAML has read as something other than a string, such as `007` in an `enum`. */
function typeError(
  file: YamlFile,
  { value, source = '' }: Scalar,
  keyword: string,
  parent: unknown,
): string | undefined {
  const isChoice = keyword === 'enum' || keyword === 'const';
  const wantsText = isChoice
    ? value !== null && isMap(parent) && parent.get('type') === 'string'
    : SINGLE_LINE_KEYWORDS.includes(keyword);
  const isYaml11 = file.document.directives?.yaml.version === '1.1';
  const isChanged = isChoice && !JSON_LITERAL.test(source) && (isYaml11 || /^0\d/.test(source));
  if (!wantsText && !isChanged) return undefined;
  return `YAML reads ${source} as ${value instanceof Date ? 'a date' : String(value)}, not as text; ${QUOTE}`;
}

/** Returns the error in a value, if any. It also trims the trailing line break from a block scalar. */
function valueError(file: YamlFile, node: Scalar, keyword: string, parent: unknown): string | undefined {
  if (ANNOTATIONS.includes(keyword)) return undefined;
  if (node.type === 'PLAIN' && node.source === '')
    return /#\S/.test(file.around(node).join('')) ? CUT_SHORT : undefined;
  if (node.type === 'PLAIN' && /^(?:[-\d.]+|true|false|null)\s+\/[/*]/.test(node.source ?? ''))
    return NO_COMMENTS;
  if (typeof node.value !== 'string')
    return node.type === 'PLAIN' && node.tag === undefined
      ? typeError(file, node, keyword, parent)
      : undefined;
  // A block scalar loses its trailing line break, unless `|+` explicitly keeps it.
  if (
    isBlock(node) &&
    !/^.\d?\+/.test(file.written(node)) &&
    (SINGLE_LINE_KEYWORDS.includes(keyword) || !textOf(node).includes('\n'))
  )
    node.value = textOf(node);
  // A pattern may contain a control character on purpose, such as `\t`, so only `\b` is an error.
  if (keyword === 'pattern' && node.type === 'QUOTE_DOUBLE') return escapeError(node);
  if (SINGLE_LINE_KEYWORDS.includes(keyword)) return textError(file, node, 'word');
  return node.type === 'PLAIN' && /^ #\d/.test(file.around(node)[1]) ? CUT_SHORT : undefined;
}

/** Returns the error in a key, if any. It also makes the key a string. */
function keyError(file: YamlFile, { key, value }: Pair, parent: unknown): string | undefined {
  if (!isScalar(key))
    return isMap(key) || isSeq(key) ? `YAML takes a leading [, { or ? as syntax; ${QUOTE}` : undefined;
  // Under `%YAML 1.1`, `<<` is a working merge key, which the parser represents as a symbol.
  if (typeof key.value === 'symbol') return undefined;
  if (key.type === 'PLAIN' && key.source === '<<') return 'YAML 1.2 has no <<; join schemas with allOf';
  if (key.type === 'PLAIN' && /^\/[/*]/.test(key.source ?? '')) return NO_COMMENTS;
  if (value === null && isMap(parent) && parent.flow) return `a comma ends a value within { }; ${QUOTE}`;
  // The key keeps its text, so that the property `007` does not become `7`.
  key.value = key.source;
  return escapeError(key) ?? (file.written(key).includes('\n') ? 'keep a key on one line' : undefined);
}

/** Corrects the schema's nodes in place where the intent is clear, and records an error in `file` where it is not. */
export function normalizeSchema(file: YamlFile, schema: YAMLMap): void {
  visit(schema, {
    Pair(_key, pair, path): void {
      const problem = keyError(file, pair, path.at(-1));
      if (problem !== undefined) file.refuse(isNode(pair.key) ? pair.key : schema, `schema: ${problem}`);
    },
    Scalar(key, node, path): void {
      const pairIndex = path.findLastIndex(isPair);
      const pair = path[pairIndex];
      if (key === 'key' || !isPair(pair)) return;
      // Inside these keywords, and directly under `properties`, a key such as `type` names a payload's field and is not
      // a keyword.
      const isData = path
        .slice(0, pairIndex)
        .some((outer) => isPair(outer) && /^(?:const|enum|default|examples?)$/.test(nameOf(outer)));
      const isProperty =
        isPair(path[pairIndex - 2]) && /properties$/i.test(nameOf(path[pairIndex - 2] as Pair));
      const keyword =
        isData || isProperty || (nameOf(pair) === 'required' && key === 'value') ? '' : nameOf(pair);
      const problem = valueError(file, node, keyword, path[pairIndex - 1]);
      if (problem !== undefined) file.refuse(node, `${nameOf(pair)}: ${problem}`);
    },
  });
}

/** Parses a schema file, in JSON or YAML. An error has the path and the line. */
export function parseSchema(path: string, text: string, warn: (warning: string) => void): unknown {
  // JSON is unambiguous, so it needs none of the checks for YAML.
  const json = parseJson(text);
  if (json !== undefined) {
    for (const { code, linePos } of parseDocument(text).errors)
      if (code === 'DUPLICATE_KEY')
        warn(`${path}:${linePos?.[0].line ?? 1}: the key appears twice, and only the last counts`);
    return json;
  }
  const file = new YamlFile(path, text);
  file.throwIfAny();
  const { contents } = file.document;
  if (isMap(contents)) normalizeSchema(file, contents);
  file.throwIfAny();
  return file.document.toJS();
}
