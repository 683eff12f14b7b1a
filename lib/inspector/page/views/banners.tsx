import type { JSX } from 'preact';
import type { ActiveFault } from '../../../packets/fault.js';
import { printable } from '../../../support/printable.js';
import type { CaptureSummary, Overview } from '../../schema.js';
import { describeShownPart } from '../../vocabulary.js';
import { request } from '../data/api.js';
import { useAction, useLateResults } from '../data/use-action.js';
import { clockTime, sentence } from '../format.js';
import { ActionButton, ActionStatus } from '../components/action.js';

function describeFault({
  action,
  client,
  connection,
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
    `of ${client ?? (connection === undefined ? 'any client' : 'connection')}`,
    connection !== undefined && `#${connection}`,
    chance !== undefined && `with a chance of ${chance}`,
    `(${hits}${times === undefined ? '' : ` of ${times}`} so far)`,
  ];
  return parts.filter(Boolean).join(' ');
}

function FaultBanner({ fault }: { fault: ActiveFault }): JSX.Element {
  const action = useAction();
  const end = (): void => {
    action.run(`end fault ${fault.id}`, async () => {
      await request(`faults/${fault.id}`, { method: 'DELETE' });
      return `ended fault ${fault.id}`;
    });
  };
  return (
    <p class="banner" role="alert">
      <b>Fault {fault.id}</b> {printable(describeFault(fault))}.{' '}
      <ActionButton action={action} onClick={end}>
        End it
      </ActionButton>{' '}
      <ActionStatus action={action} />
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

export function LateResults(): JSX.Element | null {
  const [statuses, dismiss] = useLateResults();
  if (statuses.length === 0) return null;
  return (
    <p class="banner" role="alert">
      <ActionStatus action={{ statuses }} /> <button onClick={dismiss}>Dismiss</button>
    </p>
  );
}

export function Banners({
  overview: { unreachable, faults = [], capture },
}: {
  overview: Overview;
}): JSX.Element {
  return (
    <>
      {unreachable.map(({ target, since, cause, kind }) => (
        <p key={target} class="banner" role="alert">
          <b>
            The broker {printable(target)}{' '}
            {kind === 'upgrade-failed' ? 'refuses the WebSocket upgrade' : 'is unreachable'}
          </b>
          , since {clockTime(since)}: {printable(cause)}
        </p>
      ))}
      {faults.map((fault) => (
        <FaultBanner key={fault.id} fault={fault} />
      ))}
      {capture?.leftOut && <p class="banner">{printable(capture.leftOut)}</p>}
      {capture && <CaptureBanner capture={capture} />}
    </>
  );
}
