import type { JSX } from 'preact';
import { DIRECTIONS } from '../../../packets/names.js';
import { OUTCOME_CHOICES } from '../../vocabulary.js';
import { amend, type Place } from '../data/place.js';
import { ChoiceField, TextField } from '../parts/field.js';
import { Link } from '../parts/link.js';
import { TypeField } from '../parts/type-field.js';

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
