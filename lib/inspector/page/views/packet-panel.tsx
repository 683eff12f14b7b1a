import type { JSX } from 'preact';
import { useContext } from 'preact/hooks';
import { printable } from '../../../support/printable.js';
import type { PacketContent, PacketDetail, PacketSummary } from '../../schema.js';
import { Abilities } from '../data/abilities.js';
import { hasStatus } from '../data/api.js';
import { packetsOf } from '../data/place.js';
import { usePoll } from '../data/use-poll.js';
import { byteSize, clientName, clock, hexDump } from '../format.js';
import { Change } from '../parts/change.js';
import { Link } from '../parts/link.js';
import { type Fact, Facts, Panel } from '../parts/panel.js';
import { PayloadView } from '../parts/payload-view.js';
import { Journey } from './journey.js';
import { MessageActions } from './message-actions.js';
import { OutcomeTag } from './packet-columns.js';
import { ResendForm } from './send-forms.js';

/** The acknowledgement may still come. */
const REFRESH_PAUSE = 1000;

/** Nested fields, under dotted names. */
function flatten(value: unknown, path = ''): [string, string][] {
  if (value === undefined) return [];
  if (typeof value !== 'object' || value === null)
    return [[path.replace(/^properties\./, ''), typeof value === 'string' ? value : JSON.stringify(value)]];
  return Object.entries(value).flatMap(([name, inner]) => flatten(inner, path ? `${path}.${name}` : name));
}

function fieldFacts({ content, contentAfter = content }: PacketDetail): Fact[] {
  const before = new Map(flatten(content.fields));
  const after = new Map(flatten(contentAfter.fields));
  return [...new Set([...before.keys(), ...after.keys()])].map((name) => {
    const [old, now] = [before.get(name), after.get(name)];
    if (old === now) return [name, old];
    return [name, <Change key={name} before={old} after={now} />];
  });
}

function timing({ ackMs, acknowledges, qos }: PacketSummary): Fact {
  if (ackMs === undefined) return ['Acknowledged', Boolean(qos) && 'not so far'];
  return acknowledges === undefined
    ? ['Acknowledged', `after ${ackMs} ms`]
    : ['Since request', `${ackMs} ms`];
}

const VERBS: Partial<Record<PacketSummary['outcome'], string>> = {
  denied: 'Denied',
  dropped: 'Dropped',
  rewritten: 'Changed',
  forwarded: 'Held up',
};

function Explanation({ outcome, handler, reason }: PacketSummary): JSX.Element | null {
  if (outcome === 'generated')
    return (
      <p class="note">
        The proxy made this packet itself{reason === undefined ? '' : `: ${printable(reason)}`}.
      </p>
    );
  if (reason !== undefined)
    return (
      <p class="note bad">
        {VERBS[outcome]}
        {handler !== undefined && (
          <>
            {' '}
            by <b>{handler}</b>
          </>
        )}
        : {printable(reason)}
      </p>
    );
  return outcome === 'absorbed' ? (
    <p class="note">It answers a packet of the proxy's, and went no further.</p>
  ) : null;
}

function Bytes({ title, content }: { title: string; content: PacketContent }): JSX.Element {
  return (
    <details>
      <summary>
        {title} {content.shortened && <span class="muted">shortened</span>}
      </summary>
      <pre>{hexDump(content.hex)}</pre>
    </details>
  );
}

function Contents({ packet }: { packet: PacketDetail }): JSX.Element {
  const { content, contentAfter } = packet;
  const { hasControls } = useContext(Abilities);
  const fields = fieldFacts(packet);
  const newPayload = contentAfter?.payload?.hex === content.payload?.hex ? undefined : contentAfter?.payload;
  return (
    <>
      {fields.length > 0 && (
        <section aria-label="Fields" class="fields">
          <h3>Fields</h3>
          <Facts facts={fields} />
        </section>
      )}
      {content.payload && (
        <PayloadView
          title={newPayload ? 'Payload before' : 'Payload'}
          payload={content.payload}
          decoded={packet.decoded}
        />
      )}
      {newPayload && <PayloadView title="Payload after" payload={newPayload} decoded={packet.decodedAfter} />}
      {packet.journey && <Journey {...packet.journey} />}
      {packet.type === 'publish' && <MessageActions packet={packet} />}
      {packet.type === 'publish' && hasControls && <ResendForm packet={packet} />}
      <Bytes title={contentAfter ? 'Bytes before' : 'Bytes'} content={content} />
      {contentAfter && <Bytes title="Bytes after" content={contentAfter} />}
    </>
  );
}

/** What the list knows of a packet that cannot be fetched. */
function Remains({ packet, error }: { packet: PacketSummary; error: unknown }): JSX.Element {
  const { topic, topicAfter, payload } = packet;
  return (
    <>
      {hasStatus(error, 404) && (
        <p class="note">This packet has left the history. A larger MPROXY_INSPECTOR_BUFFER keeps more.</p>
      )}
      <Facts
        facts={[
          ['Topic', topic],
          ['Rewritten to', topicAfter],
        ]}
      />
      {payload && <PayloadView title="Payload" payload={payload} />}
    </>
  );
}

export function PacketPanel({
  summary,
  onClose,
}: {
  summary: PacketSummary;
  onClose: () => void;
}): JSX.Element {
  const { body, error } = usePoll<PacketDetail>(`packets/${summary.id}`, REFRESH_PAUSE);
  // A restarted proxy gives out the same ids again.
  const detail = body?.id === summary.id && body.time === summary.time ? body : undefined;
  const packet = detail ?? summary;
  const client = (
    <>
      <Link to={packetsOf(packet)}>{clientName(packet)}</Link> <span class="muted">#{packet.connection}</span>
    </>
  );
  const title = (
    <>
      {packet.type.toUpperCase()} <OutcomeTag outcome={packet.outcome} />
    </>
  );
  return (
    <Panel title={title} onClose={onClose}>
      <Explanation {...packet} />
      <Facts
        facts={[
          ['Client', client],
          ['Direction', packet.direction === 'uplink' ? 'client → broker' : 'broker → client'],
          ['Time', clock(packet.time)],
          ['Size', byteSize(packet.size)],
          ['Result', packet.reasonCodes?.join(', ')],
          timing(packet),
        ]}
      />
      {detail ? (
        <Contents packet={detail} />
      ) : (
        error !== undefined && <Remains packet={summary} error={error} />
      )}
    </Panel>
  );
}
