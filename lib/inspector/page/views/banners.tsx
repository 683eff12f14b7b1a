import type { JSX } from 'preact';
import type { ActiveFault } from '../../../packets/fault.js';
import { printable } from '../../../support/printable.js';
import type { CaptureSummary, Overview } from '../../schema.js';
import { describeShownPart } from '../../vocabulary.js';
import { request } from '../data/api.js';
import { timeOfDay, sentence } from '../format.js';

function describeFault({
  action,
  client,
  topic,
  type,
  direction,
  ms = 0,
  after = 0,
  chance,
  times,
  hits,
}: ActiveFault): string {
  const parts = [
    { drop: 'drops', delay: `delays by ${ms} ms`, cut: `cuts the link ${after} bytes into` }[action],
    type?.toUpperCase() ?? 'any packet',
    topic !== undefined && `on ${topic}`,
    direction && (direction === 'uplink' ? 'to the broker' : 'to the client'),
    client === undefined ? 'of any client' : `of ${client}`,
    chance !== undefined && `with a chance of ${chance}`,
    `(${hits}${times === undefined ? '' : ` of ${times}`} so far)`,
  ];
  return parts.filter(Boolean).join(' ');
}

function FaultBanner({ fault }: { fault: ActiveFault }): JSX.Element {
  // An error is ignored: the fault may have ended already, and the next overview removes its banner.
  const end = (): void => void request(`faults/${fault.id}`, { method: 'DELETE' }).catch(() => undefined);
  return (
    <p class="banner" role="alert">
      <b>Fault {fault.id}</b> {printable(describeFault(fault))}. <button onClick={end}>End it</button>
    </p>
  );
}

function CaptureBanner({ capture }: { capture: CaptureSummary }): JSX.Element | null {
  const lines = [describeShownPart(capture), ...capture.warnings].filter((line) => line !== undefined);
  if (lines.length === 0) return null;
  return (
    <details class="banner" open={lines.length === 1}>
      <summary>Not all of the capture is shown</summary>
      {lines.map((line) => (
        <p key={line}>{printable(sentence(line))}</p>
      ))}
    </details>
  );
}

export function Banners({
  overview: { unreachable, faults = [], capture },
}: {
  overview: Overview;
}): JSX.Element {
  return (
    <>
      {unreachable.map(({ target, since, cause }) => (
        <p key={target} class="banner" role="alert">
          <b>The broker {printable(target)} is unreachable</b>, since {timeOfDay(since).slice(0, 8)}:{' '}
          {printable(cause)}
        </p>
      ))}
      {faults.map((fault) => (
        <FaultBanner key={fault.id} fault={fault} />
      ))}
      {capture && <CaptureBanner capture={capture} />}
    </>
  );
}
