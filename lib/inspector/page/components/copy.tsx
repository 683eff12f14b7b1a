import type { JSX } from 'preact';
import { useState } from 'preact/hooks';

const CONFIRMATION_MS = 1500;

async function copy(text: string): Promise<void> {
  if (isSecureContext) return navigator.clipboard.writeText(text);
  // The Clipboard API is unavailable over plain HTTP, except on localhost, so fall back to `execCommand`.
  const fill = (event: ClipboardEvent): void => {
    event.clipboardData?.setData('text/plain', text);
    event.preventDefault();
  };
  document.addEventListener('copy', fill, { once: true });
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- see above
  if (!document.execCommand('copy')) throw new Error('refused');
}

export function CopyButton({ label, text }: { label: string; text: () => string }): JSX.Element {
  const [result, setResult] = useState<string>();
  const onClick = (): void => {
    void copy(text())
      .then(
        () => 'Copied',
        () => 'Not copied',
      )
      .then((word) => {
        setResult(word);
        setTimeout(setResult, CONFIRMATION_MS, undefined);
      });
  };
  return <button onClick={onClick}>{result ?? label}</button>;
}
