import type { JSX } from 'preact';
import { printable } from '../../../support/printable.js';
import type { Diagnosis, DiagnosisCode } from '../../schema.js';
import { linkToPackets } from '../data/url-state.js';
import { usePoll } from '../data/use-poll.js';
import { clientName, plural } from '../format.js';
import { Age } from '../components/age.js';
import { Empty } from '../components/empty.js';
import { Link } from '../components/link.js';
import { Notice } from '../components/notice.js';
import { Spaced } from '../components/spaced.js';

const REFRESH_PAUSE = 2000;

const TITLES: Record<DiagnosisCode, string> = {
  'client-id-conflict': 'Two devices, one client id',
  'reconnect-loop': 'Reconnect loop',
  'keepalive-missed': 'Keep-alive missed',
  'json-cut-short': 'JSON cut short',
  'json-ends-in-nul': 'JSON ends in a NUL byte',
  'json-invalid': 'Invalid JSON',
  'invalid-packet': 'Invalid packet',
  'tls-failed': 'TLS handshake failed',
  'gone-silent': 'Gone silent',
  unacknowledged: 'Message not acknowledged',
  'version-refused': 'Protocol version refused',
  'filter-near-miss': 'A filter nearly matches',
  'broker-unreachable': 'No connection to the broker',
  'sparkplug-seq-gap': 'Sparkplug: a gap in seq',
  'sparkplug-no-birth': 'Sparkplug: data before birth',
  'sparkplug-unknown-alias': 'Sparkplug: an unknown alias',
  'sparkplug-bdseq': "Sparkplug: bdSeq is not the will's",
};

function DiagnosisCard(diagnosis: Diagnosis): JSX.Element {
  const { code, topic, message, advice, count, lastSeen } = diagnosis;
  return (
    <article class="finding">
      <header>
        <Spaced>
          <h2>{TITLES[code]}</h2>
          {diagnosis.connection > 0 && (
            <Link to={linkToPackets(diagnosis)} title="Show its packets">
              {clientName(diagnosis)}
            </Link>
          )}
          {topic !== undefined && <code class="muted">{printable(topic)}</code>}
          <span class="spacer" />
          <span class="muted when">
            {count === 1 ? 'once,' : `${plural(count, 'time')}, last`} <Age time={lastSeen} /> ago
          </span>
        </Spaced>
      </header>
      <p>{printable(message)}</p>
      <p class="muted">{advice}</p>
    </article>
  );
}

export function Diagnoses(): JSX.Element {
  const { body } = usePoll<{ diagnoses: Diagnosis[]; shortened?: true }>('diagnoses', REFRESH_PAUSE);
  // Sorted by `firstSeen`, so that the cards do not move when a problem repeats.
  const diagnoses = body?.diagnoses.toSorted((a, b) => b.firstSeen.localeCompare(a.firstSeen));
  if (diagnoses?.length === 0)
    return (
      <Empty title="Nothing looks wrong">
        <p>
          The inspector watches for an unreachable broker, filters that nearly match, Sparkplug faults, shared
          client ids, reconnect loops, missed keep-alives, devices that go silent, invalid packets, broken
          JSON, missing acknowledgements and refused protocol versions.
        </p>
      </Empty>
    );
  return (
    <div class="findings">
      {body?.shortened && (
        <Notice>Only the {plural(body.diagnoses.length, 'most recent problem')} are kept.</Notice>
      )}
      {diagnoses?.map((diagnosis) => (
        <DiagnosisCard
          key={`${diagnosis.code} ${diagnosis.firstSeen} ${diagnosis.clientId}`}
          {...diagnosis}
        />
      ))}
    </div>
  );
}
