import type { JSX } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import type { Payload } from '../../schema.js';
import { byteSize, hexDump, printableLines } from '../format.js';
import { isJson, Json } from './json.js';

type Form = 'JSON' | 'Text' | 'Hex';

interface Props {
  readonly title: string;
  readonly payload: Payload & { readonly hex?: string };
}

function hexOf({ hex, format, preview }: Props['payload']): string {
  if (hex !== undefined || format === 'hex') return hex ?? preview;
  return Array.from(new TextEncoder().encode(preview), (byte) => byte.toString(16).padStart(2, '0')).join('');
}

export function PayloadView({ title, payload }: Props): JSX.Element {
  const { format, preview, size, shortened } = payload;
  const [chosen, choose] = useState<Form>();
  const forms = useMemo((): Form[] => {
    if (format === 'hex') return ['Hex'];
    return isJson(preview) ? ['JSON', 'Text', 'Hex'] : ['Text', 'Hex'];
  }, [format, preview]);
  const form = chosen && forms.includes(chosen) ? chosen : forms[0];
  const content = useMemo(() => {
    if (form === 'JSON') return <Json text={preview} />;
    return form === 'Text' ? printableLines(preview) : hexDump(hexOf(payload));
  }, [form, preview, payload.hex]);

  return (
    <section aria-label={title}>
      <header>
        <h3>{title}</h3>
        <span class="muted">
          {size === 0 ? 'empty' : byteSize(size)}
          {shortened && ', shortened'}
        </span>
        {size > 0 && (
          <div class="segments" role="group" aria-label="Show as">
            {forms.map((one) => (
              <button
                key={one}
                aria-pressed={one === form}
                onClick={(): void => {
                  choose(one);
                }}
              >
                {one}
              </button>
            ))}
          </div>
        )}
      </header>
      {size > 0 && <pre>{content}</pre>}
    </section>
  );
}
