import type { JSX } from 'preact';
import { useContext, useLayoutEffect, useState } from 'preact/hooks';
import { type Range, rangeOf } from '../../../support/time-range.js';
import { isoTime, localMoment } from '../../../support/times.js';
import { Capabilities } from '../data/capabilities.js';
import { updateUrlState, type UrlState } from '../data/url-state.js';

type Bound = keyof Range<string>;

const ISO_UTC = /^\d{4}-\d\d-\d\dT[\d:.]+Z$/;

interface FieldProps {
  readonly name: Bound;
  readonly label: string;
  readonly example: string;
  readonly value: string | undefined;
  readonly onInput: (changed: Range<string>) => void;
}

/** Shows the text as it is typed, and afterwards the moment that it was taken to mean, in the browser's time zone. */
function TimeField({ name, label, example, value = '', onInput }: FieldProps): JSX.Element {
  const [typed, setTyped] = useState<string>();
  const time = ISO_UTC.test(value) ? Date.parse(value) : NaN;
  const moment = Number.isNaN(time) ? undefined : localMoment(time);
  return (
    <label class={`field ${name}`} title={moment}>
      <span>{label}</span>
      <input
        value={typed ?? moment?.slice(0, 19) ?? value}
        placeholder={example}
        spellcheck={false}
        autocomplete="off"
        onInput={({ currentTarget }): void => {
          setTyped(currentTarget.value);
          onInput({ [name]: currentTarget.value });
        }}
        onBlur={setTyped.bind(undefined, undefined)}
      />
    </label>
  );
}

/**
 * The From and Until filters. The URL holds each as a moment in UTC, so a link means the same in every time zone and
 * at any later time.
 */
export function TimeFields({ urlState }: { urlState: UrlState }): JSX.Element {
  const { now, span } = useContext(Capabilities);
  const { from, to, until = to } = urlState;
  const store = (changed: Range<string>): void => {
    const texts = { from, until, ...changed };
    const given = (name: Bound, text = texts[name]?.trim()): string | undefined =>
      text === '' ? undefined : text;
    try {
      const range = rangeOf({ from: given('from'), until: given('until') }, now(), span);
      const inUtc = (time: number | undefined): string => (time === undefined ? '' : isoTime(time));
      updateUrlState({ from: inUtc(range.from), until: inUtc(range.until), to: '' });
    } catch {
      // Text that is not a time goes to the API unchanged, which says what is wrong with it.
      updateUrlState({ ...texts, to: '' });
    }
  };
  // A URL that was written by hand can have any form of time.
  useLayoutEffect(() => {
    if ([from, until].some((text) => text && !ISO_UTC.test(text))) store({});
  }, [from, until]);
  return (
    <>
      <TimeField name="from" label="From" example="05:00, 2h" value={from} onInput={store} />
      <TimeField name="until" label="Until" example="06:00, 1h" value={until} onInput={store} />
    </>
  );
}
