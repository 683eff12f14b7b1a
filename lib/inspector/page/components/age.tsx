import type { JSX } from 'preact';
import { useContext } from 'preact/hooks';
import { Capabilities } from '../data/capabilities.js';
import { age, dateAndTime } from '../format.js';

/** Shows how long ago `time` was. In a capture, it counts back from the capture's end. */
export function Age({ time }: { time: string }): JSX.Element {
  const { now } = useContext(Capabilities);
  return (
    <time dateTime={time} title={dateAndTime(time)}>
      {age(time, now())}
    </time>
  );
}
