import type { JSX } from 'preact';
import { parseJson } from '../../../support/json.js';
import { printable } from '../../../support/printable.js';

const TOKEN = /"(?:[^"\\]|\\.)*"|[[{]\s*[\]}]|[[\]{}:,]|[^\s[\]{}:,]+/g;
const MAX_INDENT = 16;

export function isJson(text: string): boolean {
  return typeof parseJson(text) === 'object';
}

/** Indents valid JSON token by token. A parse would round long numbers and drop repeated keys. */
export function Json({ text }: { text: string }): JSX.Element {
  const tokens = text.match(TOKEN) ?? [];
  let depth = 0;
  const lineBreak = (): string => `\n${'  '.repeat(Math.min(depth, MAX_INDENT))}`;
  const pieces = tokens.map((token, index) => {
    depth += token === '{' || token === '[' ? 1 : token === '}' || token === ']' ? -1 : 0;
    if (token === '{' || token === '[' || token === ',') return token + lineBreak();
    if (token === '}' || token === ']') return lineBreak() + token;
    if (token === ':') return ': ';
    const kind = tokens[index + 1] === ':' ? 'key' : token.startsWith('"') ? 'string' : 'literal';
    return (
      <span key={index} class={`json-${kind}`}>
        {printable(kind === 'literal' ? token.replace(/\s/g, '') : token)}
      </span>
    );
  });
  return <>{pieces}</>;
}
