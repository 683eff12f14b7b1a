// Valid YAML that is not what its author meant. What is suspect depends on what the key holds.

import type { Scalar } from 'yaml';
import { QUOTE, type YamlFile } from './yaml-file.js';

/** A `word` is one line that is matched or used exactly; `prose` is for people. */
export type Kind = 'topic' | 'word' | 'prose' | 'expression';

/** Programs that write YAML, such as Helm, fold a value only past this column. */
const FOLDING_WIDTH = 80;
const CEL_STRING = /"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'/g;

export const CUT_SHORT = `YAML takes all from the # as a comment; if it is part of the value, ${QUOTE}, and if not, put a space after the #`;

export function isBlock({ type }: Scalar): boolean {
  return type === 'BLOCK_FOLDED' || type === 'BLOCK_LITERAL';
}

/** A block ends in a line break that nobody means. */
export function textOf(node: Scalar): string {
  const { source = '' } = node;
  return isBlock(node) ? source.trim() : source;
}

/** In `see ticket #42`, no comment is meant. */
export function restoreCutWords(file: YamlFile, node: Scalar): void {
  const [, after] = file.around(node);
  if (node.type === 'PLAIN' && node.source === node.value && /^ #(?:\S|$)/.test(after))
    node.source = `${textOf(node)}${after.trimEnd()}`;
}

function isCutShort(text: string, after: string, kind: Kind): boolean {
  if (kind === 'expression')
    return after.includes('#') && /["']/.test(text.replace(CEL_STRING, '')) && !text.includes('//');
  if (kind === 'prose') return false;
  return (
    /^ #(?:\d|$)/.test(after) ||
    (kind === 'topic' && text.endsWith('/') && /^\s+#\w*\s*(?:$|\s#)/.test(after))
  );
}

function expressionFault(node: Scalar, written: string): string | undefined {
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
    return 'YAML joins its lines, so a // comment takes in the next; write it as a block, after |';
  if (node.type === 'QUOTE_SINGLE' && /[=!]= *'' +(?:&&|\|\||\?) /.test(written))
    return "within single quotes, YAML reads '' as one quote; put it in double quotes";
  return undefined;
}

export function escapeFault(node: Scalar): string | undefined {
  return node.type === 'QUOTE_DOUBLE' && node.source?.includes('\b')
    ? 'within double quotes, \\b is a backspace; double the backslash, or use single quotes'
    : undefined;
}

function oneLineFault(node: Scalar, written: string, before: string): string | undefined {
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

/** Why the text is not what was typed, with the mend. */
export function textFault(file: YamlFile, node: Scalar, kind: Kind): string | undefined {
  const [text, written] = [textOf(node), file.written(node)];
  const [before, after] = file.around(node);
  if (text === '') return undefined;
  if (node.type === 'PLAIN' && isCutShort(text, after, kind)) return CUT_SHORT;
  if (kind === 'expression') return escapeFault(node) ?? expressionFault(node, written);
  if (kind === 'prose') return escapeFault(node);
  if (isBlock(node) && /\s#(?:\s|$)/.test(text))
    return 'within a block, a # starts no comment; move it above the key';
  return oneLineFault(node, written, before);
}
