import { isUtf8 } from 'node:buffer';

export interface PayloadPreview {
  readonly format: 'text' | 'hex';
  /** In the `text` format, control characters are not escaped. */
  readonly preview: string;
}

// eslint-disable-next-line no-control-regex -- these are the controls that text does not usually hold
const UNUSUAL_CONTROLS = /[\0-\x08\x0b\x0c\x0e-\x1a\x1c-\x1f\x7f]/g;

/** Removes an incomplete UTF-8 character that truncation left at the end of `head`. */
function wholeCharacters(head: Buffer): Buffer {
  const lastStart = head.findLastIndex((byte) => (byte & 0xc0) !== 0x80);
  return lastStart >= head.length - 3 && (head[lastStart] ?? 0) >= 0xc2 && !isUtf8(head)
    ? head.subarray(0, lastStart)
    : head;
}

/**
 * Returns undefined for binary data: invalid UTF-8, or text of which more than a fifth is unusual control characters.
 */
function asText(head: Buffer, isTruncated: boolean): string | undefined {
  const bytes = isTruncated ? wholeCharacters(head) : head;
  if (!isUtf8(bytes)) return undefined;
  const text = bytes.toString();
  // C firmware often sends a string's terminating NUL. It stays in the preview, but does not make the payload binary.
  const body = text.length > 1 && text.endsWith('\0') ? text.slice(0, -1) : text;
  return (body.match(UNUSUAL_CONTROLS)?.length ?? 0) * 5 <= body.length ? text : undefined;
}

/** The first `limit` bytes of a payload: as text if it is text, else as hex. */
export function previewPayload(payload: Buffer, limit: number): PayloadPreview {
  const head = payload.length <= limit ? payload : payload.subarray(0, limit);
  // Fast path: most payloads are printable ASCII.
  const ascii = head.toString('latin1');
  if (!/[^ -~]/.test(ascii)) return { format: 'text', preview: ascii };
  const text = asText(head, head.length < payload.length);
  return text === undefined
    ? { format: 'hex', preview: head.toString('hex') }
    : { format: 'text', preview: text };
}
