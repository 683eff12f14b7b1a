import type { JSX } from 'preact';
import type { Payload } from '../../schema.js';
import { plural, previewText } from '../format.js';

/** A payload on one line. An empty or all-whitespace payload is described in words instead. */
export function Preview({ payload }: { payload: Payload }): JSX.Element {
  const text = previewText(payload);
  if (text.trim() !== '') return <bdi>{text}</bdi>;
  return (
    <i class="muted">({payload.size === 0 ? 'empty' : `${plural(payload.size, 'byte')} of white space`})</i>
  );
}
