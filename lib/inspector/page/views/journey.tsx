import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import { isStopped } from '../../../packets/names.js';
import { printable } from '../../../support/printable.js';
import type { Journey as JourneyData } from '../../schema.js';
import { linkToPackets } from '../data/url-state.js';
import { clientName, count, timeOfDay } from '../format.js';
import { Link } from '../components/link.js';

const FIRST_SHOWN = 50;

function Step({
  leg,
  verb,
  when,
}: {
  leg: JourneyData['deliveries'][number];
  verb: string;
  when: string;
}): JSX.Element {
  return (
    <li class={isStopped(leg.outcome) ? 'bad' : ''}>
      {verb} <Link to={linkToPackets(leg)}>{clientName(leg)}</Link> <span class="muted">{when}</span>{' '}
      {leg.retained && <span class="flag">as the retained value</span>}
      {isStopped(leg.outcome) && <div>{printable([leg.handler, leg.reason].filter(Boolean).join(': '))}</div>}
    </li>
  );
}

export function Journey({
  publish,
  deliveries,
  uncertain,
  will,
  deliveryCount = deliveries.length,
}: JourneyData): JSX.Element {
  const [showsAll, setShowsAll] = useState(false);
  const shown = showsAll ? deliveries : deliveries.slice(0, FIRST_SHOWN);
  return (
    <section aria-label="Journey">
      <h3>Journey</h3>
      <ul class="journey">
        {publish ? (
          <Step leg={publish} verb={will ? 'The will of' : 'Published by'} when={timeOfDay(publish.time)} />
        ) : (
          <li class="muted">Its publish is not in the history.</li>
        )}
        {shown.map((leg) => (
          <Step
            key={leg.id}
            leg={leg}
            verb={isStopped(leg.outcome) ? 'Withheld from' : 'Delivered to'}
            when={leg.delayMs === undefined ? timeOfDay(leg.time) : `+${leg.delayMs} ms`}
          />
        ))}
        {shown.length < deliveryCount && (
          <li class="muted">
            And {count(deliveryCount - shown.length)} more, of {count(deliveryCount)} deliveries.{' '}
            {!showsAll && <button onClick={setShowsAll.bind(undefined, true)}>Show more</button>}
          </li>
        )}
        {deliveries.length === 0 && <li class="muted">No delivery was seen.</li>}
      </ul>
      {uncertain && (
        <p class="muted">Identical messages passed at about this time, so this match is uncertain.</p>
      )}
    </section>
  );
}
