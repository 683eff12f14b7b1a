// Detects text that is valid YAML but not what its author meant, such as a topic that is cut short by a `#` comment.
// What counts as a mistake depends on the kind of text that the key holds.

import type { Scalar } from 'yaml';
import { QUOTE, type YamlFile } from './yaml-file.js';

/** A `word` is a single line that is matched or used exactly, such as a client id. `prose` is read by people. */
export type Kind = 'topic' | 'word' | 'prose' | 'expression';

/** Programs that write YAML, such as Helm, fold a value only past this column. An earlier line break is a mistake. */
const FOLDING_WIDTH = 80;
const CEL_STRING = /"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'/g;

export const CUT_SHORT = `YAML takes the # and the rest of the line as a comment; if it is part of the value, ${QUOTE}, and if not, put a space after the #`;

export function isBlock({ type }: Scalar): boolean {
  return type === 'BLOCK_FOLDED' || type === 'BLOCK_LITERAL';
}

/** The text of a scalar. A block scalar is trimmed, because its final line break is never intended. */
export function textOf(node: Scalar): string {
  const { source = '' } = node;
  return isBlock(node) ? source.trim() : source;
}

/** Puts back the end of a text such as `see ticket #42`, which YAML takes as a comment. */
export function restoreCommentedText(file: YamlFile, node: Scalar): void {
  const [, after] = file.around(node);
  if (node.type === 'PLAIN' && node.source === node.value && /^ #(?:\S|$)/.test(after))
    node.source = `${textOf(node)}${after.trimEnd()}`;
}

/** Whether the comment in `after` looks like the rest of the value. */
function isCutShort(text: string, after: string, kind: Kind): boolean {
  if (kind === 'expression')
    return after.includes('#') && /["']/.test(text.replace(CEL_STRING, '')) && !text.includes('//');
  if (kind === 'prose') return false;
  return (
    /^ #(?:\d|$)/.test(after) ||
    (kind === 'topic' && text.endsWith('/') && /^\s+#\w*\s*(?:$|\s#)/.test(after))
  );
}

function expressionError(node: Scalar, written: string): string | undefined {
  // If YAML folds the lines into one, a CEL `//` comment swallows the line that continues the expression.
  const isCommentedOut = written
    .replace(/^["']|["']$/g, '')
    .split('\n')
    .some((line, index, lines) => {
      const comment = /\/\/.*/.exec(line.replace(CEL_STRING, '""'))?.[0];
      const next = lines[index + 1]?.trim() ?? '';
      return (
        comment &&
        /^(?:&&|\|\||[=!]=|[-+*/%?:.<>[]|in )/.test(next) &&
        !next.startsWith('//') &&
        !textOf(node).includes(`${comment}\n`)
      );
    });
  if (isCommentedOut)
    return 'YAML joins its lines, so a // comment hides the next line; write it as a block, after |';
  if (node.type === 'QUOTE_SINGLE' && /[=!]= *'' +(?:&&|\|\||\?) /.test(written))
    return "within single quotes, YAML reads '' as one quote; put it in double quotes";
  return undefined;
}

export function escapeError(node: Scalar): string | undefined {
  return node.type === 'QUOTE_DOUBLE' && node.source?.includes('\b')
    ? 'within double quotes, \\b is a backspace; double the backslash, or use single quotes'
    : undefined;
}

/** Checks a value that must be one line for accidental escapes, and for lines that YAML has joined. */
function singleLineError(node: Scalar, written: string, before: string): string | undefined {
  const text = textOf(node);
  if (
    node.type === 'QUOTE_DOUBLE' &&
    /[\p{Cc}\u2028\u2029]/u.test(text) &&
    /\\[^\n"\\/ux]/.test(written.replaceAll('\\\\', ''))
  )
    return 'within double quotes, a backslash starts an escape; double it, or use single quotes';
  const lines = (isBlock(node) ? written.replace(/.*/, '').trim() : before + written).split(/(?<!\\)\n/);
  const isJoined =
    text.includes('\n') || lines.slice(0, -1).some((line) => isBlock(node) || line.length < FOLDING_WIDTH);
  return isJoined && lines.length > 1
    ? 'YAML makes one value of its lines; keep a value on one line, and write several as [a, b]'
    : undefined;
}

/** Returns an error, with a fix, if YAML reads the scalar differently from what its author probably meant. */
export function textError(file: YamlFile, node: Scalar, kind: Kind): string | undefined {
  const text = textOf(node);
  const written = file.written(node);
  const [before, after] = file.around(node);
  if (text === '') return undefined;
  if (node.type === 'PLAIN' && isCutShort(text, after, kind)) return CUT_SHORT;
  if (kind === 'expression') return escapeError(node) ?? expressionError(node, written);
  if (kind === 'prose') return escapeError(node);
  if (isBlock(node) && /\s#(?:\s|$)/.test(text))
    return 'within a block, a # does not start a comment; move it above the key';
  return singleLineError(node, written, before);
}
