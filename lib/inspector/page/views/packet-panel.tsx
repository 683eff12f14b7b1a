import type { JSX } from 'preact';
import { useContext } from 'preact/hooks';
import { objectionsIn } from '../../../packets/audit-note.js';
import { isStopped } from '../../../packets/names.js';
import { objectionSummary, reasonSummary } from '../../../record/summary.js';
import { printable } from '../../../support/printable.js';
import { omitsCorrelationData, type Publishable, publishCommand } from '../../publish-command.js';
import type { Answer, PacketContent, PacketDetail, PacketSummary } from '../../schema.js';
import { Capabilities } from '../data/capabilities.js';
import { hasStatus } from '../data/api.js';
import { linkToPackets } from '../data/url-state.js';
import { usePoll } from '../data/use-poll.js';
import { isPacket, type PacketKey } from '../data/use-selection.js';
import { byteSize, clientName, dateAndTime, sentence } from '../format.js';
import { CopyButton } from '../components/copy.js';
import { HexDump } from '../components/hex-dump.js';
import { Link } from '../components/link.js';
import { Change, type Fact, Facts, Panel } from '../components/panel.js';
import { PayloadView } from '../components/payload-view.js';
import { Journey } from './journey.js';
import { OutcomeTag } from './packet-columns.js';
import { ResendForm } from './send-forms.js';

/** The panel keeps polling, because the packet's acknowledgement may arrive later. */
const REFRESH_PAUSE = 1000;

function GoneNote({ time = '' }: PacketKey): JSX.Element {
  const { isLive, started } = useContext(Capabilities);
  return (
    <p class="note">
      This packet has left the history.{' '}
      {isLive && Date.parse(time) < started
        ? 'It is from before the proxy started.'
        : 'A larger MPROXY_INSPECTOR_BUFFER keeps more.'}
    </p>
  );
}

/** Flattens nested fields to pairs of a dotted name and a value. */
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
    const oldValue = before.get(name);
    const newValue = after.get(name);
    if (oldValue === newValue) return [name, oldValue];
    return [name, <Change key={name} before={oldValue} after={newValue} />];
  });
}

function timing({ ackMs, acknowledges, qos }: PacketSummary, answers: readonly Answer[] = []): Fact {
  if (acknowledges !== undefined) return ['Since request', `${ackMs ?? 0} ms`];
  const describe = ({ type, outcome, reason, ackMs: delay = 0 }: Answer): string => {
    const answer = `${type.toUpperCase()} after ${delay} ms`;
    if (isStopped(outcome))
      return `${answer} was ${outcome}, and did not arrive${reason ? `: ${reason}` : ''}`;
    return outcome === 'generated' ? `${answer}, made by the proxy` : answer;
  };
  return [
    'Answer',
    answers.map(describe).join('; ') || (ackMs === undefined && Boolean(qos) && 'none so far'),
  ];
}

const VERBS: Partial<Record<PacketSummary['outcome'], string>> = {
  denied: 'Denied',
  dropped: 'Dropped',
  rewritten: 'Changed',
  forwarded: 'Held up',
};

function Explanation(packet: PacketSummary): JSX.Element | null {
  const { outcome, handler, reason } = packet;
  if (outcome === 'generated')
    return (
      <p class="note">
        The proxy made this packet itself{reason === undefined ? '' : `: ${printable(reason)}`}.
      </p>
    );
  if (reason !== undefined && reasonSummary(packet))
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
    <p class="note">It answers a packet that the proxy sent, so it was not forwarded.</p>
  ) : null;
}

function Problems({ defect, wouldDeny }: PacketSummary): JSX.Element {
  return (
    <>
      {defect && (
        <p class="note bad">
          {printable(sentence(defect.message))} <code>{printable(defect.clause)}</code>
        </p>
      )}
      {objectionsIn(wouldDeny).map((objection, index) => (
        <p key={index} class="note warn">
          Audit only: {printable(objectionSummary(objection))}
        </p>
      ))}
    </>
  );
}

interface BytesProps {
  readonly title: string;
  readonly content: PacketContent;
  readonly marked?: PacketDetail['defectBytes'];
}

function Bytes({ title, content, marked }: BytesProps): JSX.Element {
  return (
    <details open={marked && true}>
      <summary>
        {title} {content.shortened && <span class="muted">shortened</span>}
      </summary>
      <pre>
        <HexDump hex={content.hex} marked={marked} />
      </pre>
    </details>
  );
}

function MessageActions({ packet }: { packet: PacketDetail }): JSX.Element {
  const { topic = '', qos = 0, retain = false, direction, clientId, content } = packet;
  const { payload, fields } = content;
  const whole = payload && !payload.shortened ? payload : undefined;
  const properties = fields?.properties as Publishable['properties'];
  return (
    <footer>
      <CopyButton label="Copy topic" text={(): string => topic} />
      {whole && <CopyButton label="Copy payload" text={(): string => whole.preview} />}
      {whole && (
        <CopyButton
          label="Copy as mosquitto_pub"
          text={(): string => publishCommand({ topic, qos, retain, properties, payloadHex: whole.hex })}
        />
      )}
      <Link
        class="button"
        to={{ view: 'why', topic, client: direction === 'downlink' ? clientId : undefined }}
      >
        Ask why
      </Link>
      {whole && omitsCorrelationData(properties) && (
        <p class="muted">The command leaves out the correlation data, whose bytes a shell cannot pass.</p>
      )}
    </footer>
  );
}

function Contents({ packet }: { packet: PacketDetail }): JSX.Element {
  const { content, contentAfter } = packet;
  const { hasControls } = useContext(Capabilities);
  const fields = fieldFacts(packet);
  const newPayload = contentAfter?.payload?.hex === content.payload?.hex ? undefined : contentAfter?.payload;
  return (
    <>
      {packet.defect && <Bytes title="Bytes" content={content} marked={packet.defectBytes} />}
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
      {!packet.defect && <Bytes title={contentAfter ? 'Bytes before' : 'Bytes'} content={content} />}
      {contentAfter && <Bytes title="Bytes after" content={contentAfter} />}
    </>
  );
}

/** Shows the list's summary of a packet whose details cannot be fetched. */
function SummaryOnly({ packet }: { packet: PacketSummary }): JSX.Element {
  const { topic, topicAfter, payload } = packet;
  return (
    <>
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

interface Props {
  readonly wanted: PacketKey;
  /** The packet's row, if it is in the list. */
  readonly summary: PacketSummary | undefined;
  readonly onClose: () => void;
}

export function PacketPanel({ wanted, summary, onClose }: Props): JSX.Element {
  const { body, error } = usePoll<PacketDetail>(`packets/${wanted.id}`, REFRESH_PAUSE);
  const detail = body && isPacket(summary ?? wanted, body) ? body : undefined;
  const packet = detail ?? summary;
  if (!packet)
    return (
      <Panel title={`Packet ${wanted.id}`} onClose={onClose}>
        {(hasStatus(error, 404) || body) && <GoneNote {...wanted} />}
      </Panel>
    );
  const client = (
    <>
      <Link to={linkToPackets(packet)}>{clientName(packet)}</Link>{' '}
      <span class="muted">#{packet.connection}</span>
    </>
  );
  const title = (
    <>
      {packet.type.toUpperCase()} <OutcomeTag {...packet} />
    </>
  );
  return (
    <Panel title={title} onClose={onClose}>
      {hasStatus(error, 404) && <GoneNote {...packet} />}
      <Problems {...packet} />
      <Explanation {...packet} />
      <Facts
        facts={[
          ['Client', client],
          ['Direction', packet.direction === 'uplink' ? 'client → broker' : 'broker → client'],
          ['Outcome', (packet.wouldDeny ?? packet.defect) && packet.outcome],
          ['Rewritten by', packet.rewrittenBy],
          ['Time', dateAndTime(packet.time)],
          ['Size', byteSize(packet.size)],
          ['Result', packet.reasonCodes?.join(', ')],
          timing(packet, detail?.answers),
        ]}
      />
      {detail ? <Contents packet={detail} /> : error !== undefined && <SummaryOnly packet={packet} />}
    </Panel>
  );
}
