import type { JSX } from 'preact';
import { useContext } from 'preact/hooks';
import { Abilities } from '../data/capabilities.js';
import { age, moment } from '../format.js';

/** How long ago it was, or how long before a capture's end. */
export function Age({ time }: { time: string }): JSX.Element {
  const { span } = useContext(Abilities);
  return (
    <time dateTime={time} title={moment(time)}>
      {age(time, span?.end ?? Date.now())}
    </time>
  );
}
