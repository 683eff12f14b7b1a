import type { JSX } from 'preact';
import { printable } from '../../../support/printable.js';
import type { TopicDetail } from '../../schema.js';
import { clock } from '../format.js';

const [WIDTH, HEIGHT, MARGIN] = [300, 48, 3];

/** One numeric field over time, on a scale of its own. */
export function Plot({ field, points }: TopicDetail['series'][number]): JSX.Element {
  const values = points.map(([, value]) => value);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const [[start = 0] = [], [end = 0, last] = []] = [points[0], points.at(-1)];
  const share = (value: number, from: number, to: number): number =>
    to === from ? 0.5 : (value - from) / (to - from);
  const line = points.map(
    ([time, value]) =>
      `${share(time, start, end) * WIDTH},${MARGIN + (1 - share(value, low, high)) * (HEIGHT - 2 * MARGIN)}`,
  );
  const at = (time: number): string => clock(new Date(time).toISOString()).slice(0, 8);
  return (
    <figure class="plot">
      <figcaption>
        <code>{printable(field)}</code> <b>{last}</b>
        <span class="spacer" />
        <span class="muted">
          {low} to {high}
        </span>
      </figcaption>
      <svg
        role="img"
        aria-label={`${printable(field)} over time`}
        viewBox={`0 0 ${WIDTH} ${HEIGHT}`}
        preserveAspectRatio="none"
      >
        <polyline points={line.join(' ')} />
      </svg>
      <div class="muted">
        {at(start)} <span class="spacer" /> {at(end)}
      </div>
    </figure>
  );
}
