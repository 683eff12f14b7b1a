import type { JSX } from 'preact';
import type { Overview } from '../../schema.js';
import { count, perSecond } from '../format.js';

const HEIGHT = 30;
const RATE_SECONDS = 5;

function sum(counts: readonly number[]): number {
  return counts.reduce((total, value) => total + value, 0);
}

/**
 * An SVG path with one bar per second. A bar that is not zero has a minimum height, so it stays visible beside a
 * peak.
 */
function bars(counts: readonly number[], peak: number): string {
  const bar = (value: number, x: number): string =>
    `M${x} ${HEIGHT}v${-Math.max((value / peak) * HEIGHT, 2)}h1V${HEIGHT}z`;
  return counts.map((value, x) => (value === 0 ? '' : bar(value, x))).join('');
}

export function Chart({ timeline: { messages, denials } }: Pick<Overview, 'timeline'>): JSX.Element {
  const peak = Math.max(...messages, ...denials);
  const about = `Messages and denials in the last ${messages.length} seconds; the peak is ${count(peak)} a second`;
  return (
    <figure class="chart" title={about}>
      <svg
        role="img"
        aria-label={about}
        viewBox={`0 0 ${messages.length} ${HEIGHT}`}
        preserveAspectRatio="none"
      >
        <path class="messages" d={bars(messages, peak)} />
        <path class="denials" d={bars(denials, peak)} />
      </svg>
      <figcaption>
        <span class="messages">
          <b>{perSecond(sum(messages.slice(-RATE_SECONDS)) / RATE_SECONDS)}</b> messages
        </span>
        <span class="denials">
          <b>{count(sum(denials))}</b> denied in {denials.length / 60} min
        </span>
      </figcaption>
    </figure>
  );
}
