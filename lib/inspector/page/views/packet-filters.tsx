import type { JSX } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { DIRECTIONS, PACKET_TYPES } from '../../../packets/names.js';
import { printable } from '../../../support/printable.js';
import { OUTCOME_CHOICES } from '../../vocabulary.js';
import { updateUrlState, type UrlState } from '../data/url-state.js';
import { ChoiceField, TextField } from '../components/field.js';
import { Link } from '../components/link.js';
import { TimeFields } from './time-field.js';

/** The filters that a narrow screen hides behind the Filters button. */
const FOLDED = [
  'client',
  'topic',
  'type',
  'direction',
  'outcome',
  'from',
  'until',
  'to',
  'connection',
  'user',
] as const;

export function countFoldedFilters(urlState: UrlState): number {
  return FOLDED.filter((name) => urlState[name]).length;
}

export function HideAcks({ urlState }: { urlState: UrlState }): JSX.Element {
  const isOn = urlState.hide === 'acks';
  return (
    <button
      aria-pressed={isOn}
      title="Hide acknowledgements and pings. Those that report a failure are still shown (A)"
      onClick={toggleAcks.bind(undefined, urlState)}
    >
      Hide acks
    </button>
  );
}

export function toggleAcks({ hide }: UrlState): void {
  updateUrlState({ hide: hide ? '' : 'acks' });
}

const WITHOUT_PINGS = PACKET_TYPES.filter((type) => !type.startsWith('ping')).join();

/** A drop-down with a checkbox for each packet type. */
function TypeField({ urlState }: { urlState: UrlState }): JSX.Element {
  const menu = useRef<HTMLDetailsElement>(null);
  useEffect(() => {
    const listening = new AbortController();
    const { signal } = listening;
    const dismiss = (event: PointerEvent | KeyboardEvent): void => {
      const shouldClose =
        'key' in event ? event.key === 'Escape' : !menu.current?.contains(event.target as Node);
      if (shouldClose) menu.current?.removeAttribute('open');
    };
    addEventListener('pointerdown', dismiss, { signal });
    addEventListener('keydown', dismiss, { signal });
    return listening.abort.bind(listening);
  }, []);
  const chosen = urlState.type?.split(',') ?? [];
  const hidesPings = urlState.type === WITHOUT_PINGS;
  const choose = (type: string): void => {
    updateUrlState({ type });
  };
  const option = (label: string, isOn: boolean, toggled: string): JSX.Element => (
    <label key={label}>
      <input type="checkbox" checked={isOn} onChange={choose.bind(undefined, toggled)} /> {label}
    </label>
  );
  const toggled = (type: string): string =>
    PACKET_TYPES.filter((candidate) => (candidate === type) !== chosen.includes(candidate)).join();
  return (
    <details class="menu" ref={menu}>
      <summary class="field">
        <span>Type</span>{' '}
        <code>
          {hidesPings
            ? 'no pings'
            : chosen.length > 2
              ? `${chosen.length} types`
              : chosen.join(', ') || 'any'}
        </code>
      </summary>
      <div>
        {option('Hide pings', hidesPings, hidesPings ? '' : WITHOUT_PINGS)}
        {PACKET_TYPES.map((type) => option(type, chosen.includes(type), toggled(type)))}
      </div>
    </details>
  );
}

export function Filters({ urlState }: { urlState: UrlState }): JSX.Element {
  return (
    <div class="filters folded" id="filters">
      <TextField urlState={urlState} name="client" label="Client" example="part of an id" />
      <TextField urlState={urlState} name="topic" label="Topic" example="a part, or home/+/temp" />
      <TypeField urlState={urlState} />
      <ChoiceField urlState={urlState} name="direction" label="Direction" choices={DIRECTIONS} />
      <ChoiceField urlState={urlState} name="outcome" label="Outcome" choices={OUTCOME_CHOICES} />
      <TimeFields urlState={urlState} />
      {urlState.user && <span class="flag">user {printable(urlState.user)}</span>}
      {urlState.connection && <span class="flag">connection #{urlState.connection}</span>}
      {(countFoldedFilters(urlState) > 0 || urlState.q) && <Link to={{ hide: urlState.hide }}>Clear</Link>}
    </div>
  );
}
