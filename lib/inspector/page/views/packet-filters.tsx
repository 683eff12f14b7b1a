import type { JSX } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { DIRECTIONS, PACKET_TYPES } from '../../../packets/names.js';
import { OUTCOME_CHOICES } from '../../vocabulary.js';
import { amend, type Place } from '../data/url-state.js';
import { ChoiceField, TextField } from '../components/field.js';
import { Link } from '../components/link.js';

/** Those that a narrow screen folds away. */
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
] as const;

export function foldedFilters(place: Place): number {
  return FOLDED.filter((name) => place[name]).length;
}

export function HideAcks({ place }: { place: Place }): JSX.Element {
  const isOn = place.hide === 'acks';
  return (
    <button
      aria-pressed={isOn}
      title="Hide acknowledgements and pings. Those that tell of a failure stay (A)"
      onClick={toggleAcks.bind(undefined, place)}
    >
      Hide acks
    </button>
  );
}

export function toggleAcks({ hide }: Place): void {
  amend({ hide: hide ? '' : 'acks' });
}

const WITHOUT_PINGS = PACKET_TYPES.filter((type) => !type.startsWith('ping')).join();

/** Chooses any number of packet types. */
function TypeField({ place }: { place: Place }): JSX.Element {
  const menu = useRef<HTMLDetailsElement>(null);
  useEffect(() => {
    const listening = new AbortController();
    const { signal } = listening;
    const dismiss = (event: PointerEvent | KeyboardEvent): void => {
      const isAway = 'key' in event ? event.key === 'Escape' : !menu.current?.contains(event.target as Node);
      if (isAway) menu.current?.removeAttribute('open');
    };
    addEventListener('pointerdown', dismiss, { signal });
    addEventListener('keydown', dismiss, { signal });
    return listening.abort.bind(listening);
  }, []);
  const chosen = place.type?.split(',') ?? [];
  const hidesPings = place.type === WITHOUT_PINGS;
  const choose = (type: string): void => {
    amend({ type });
  };
  const option = (label: string, isOn: boolean, toggled: string): JSX.Element => (
    <label key={label}>
      <input type="checkbox" checked={isOn} onChange={choose.bind(undefined, toggled)} /> {label}
    </label>
  );
  const toggled = (type: string): string =>
    PACKET_TYPES.filter((one) => (one === type) !== chosen.includes(one)).join();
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

export function Filters({ place }: { place: Place }): JSX.Element {
  return (
    <div class="filters folded" id="filters">
      <TextField place={place} name="client" label="Client" example="part of an id" />
      <TextField place={place} name="topic" label="Topic" example="a part, or home/+/temp" />
      <TypeField place={place} />
      <ChoiceField place={place} name="direction" label="Direction" choices={DIRECTIONS} />
      <ChoiceField place={place} name="outcome" label="Outcome" choices={OUTCOME_CHOICES} />
      <TextField place={place} name="from" label="From" example="05:00, 2h" />
      <TextField
        place={place}
        name={place.to === undefined ? 'until' : 'to'}
        label="Until"
        example="06:00, 1h"
      />
      {place.connection && <span class="flag">connection #{place.connection}</span>}
      {(foldedFilters(place) > 0 || place.q) && <Link to={{ hide: place.hide }}>Clear</Link>}
    </div>
  );
}
