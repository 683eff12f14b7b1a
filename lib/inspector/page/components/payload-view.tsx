import type { JSX } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { parseJson } from '../../../support/json.js';
import { printable, printableLines } from '../../../support/printable.js';
import type { PacketDetail, Payload } from '../../schema.js';
import { byteSize } from '../format.js';
import { HexDump } from './hex-dump.js';

const TOKEN = /"(?:[^"\\]|\\.)*"|[[{]\s*[\]}]|[[\]{}:,]|[^\s[\]{}:,]+/g;
const MAX_INDENT = 16;

function isJson(text: string): boolean {
  return typeof parseJson(text) === 'object';
}

/** Pretty-prints valid JSON token by token, because parsing it would round long numbers and drop repeated keys. */
function Json({ text }: { text: string }): JSX.Element {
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

interface Props {
  readonly title: string;
  readonly payload: Payload & { readonly hex?: string };
  readonly decoded?: PacketDetail['decoded'];
}

function hexOf({ hex, format, preview }: Props['payload']): string {
  if (hex !== undefined || format === 'hex') return hex ?? preview;
  return Array.from(new TextEncoder().encode(preview), (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** Shows a payload, with a tab for each way to view it: decoded, JSON, text or hex. */
export function PayloadView({ title, payload, decoded }: Props): JSX.Element {
  const { format, preview, size, shortened } = payload;
  const [chosen, choose] = useState<string>();
  // JSON is shown from its own text, which keeps repeated keys and long numbers as they were.
  const hasValue = decoded && 'value' in decoded && decoded.format !== 'json' && decoded.format !== 'text';
  const value = hasValue ? JSON.stringify(decoded.value) : undefined;
  const tabs = useMemo((): string[] => {
    const raw = format === 'hex' ? ['Hex'] : isJson(preview) ? ['JSON', 'Text', 'Hex'] : ['Text', 'Hex'];
    return hasValue ? [`${printable(decoded.format)}${decoded.guess ? ' (a guess)' : ''}`, ...raw] : raw;
  }, [format, preview, value]);
  const tab = chosen && tabs.includes(chosen) ? chosen : tabs[0];
  const content = useMemo(() => {
    if (value !== undefined && tab === tabs[0]) return <Json text={value} />;
    if (tab === 'JSON') return <Json text={preview} />;
    return tab === 'Text' ? printableLines(preview) : <HexDump hex={hexOf(payload)} />;
  }, [tab, preview, payload.hex, value]);

  return (
    <section aria-label={title}>
      <header>
        <h3>{title}</h3>{' '}
        <span class="muted">
          {size === 0 ? 'empty' : byteSize(size)}
          {shortened && ', shortened'}
        </span>
        {size > 0 && (
          <div class="segments" role="group" aria-label="Show as">
            {tabs.map((name) => (
              <button
                key={name}
                aria-pressed={name === tab}
                onClick={(): void => {
                  choose(name);
                }}
              >
                {name}
              </button>
            ))}
          </div>
        )}
      </header>
      {decoded && 'error' in decoded && (
        <p class="note bad">It cannot be read as {printable(`${decoded.format}: ${decoded.error}`)}</p>
      )}
      {size > 0 && <pre>{content}</pre>}
    </section>
  );
}
