import type { JSX } from 'preact';
import { printable } from '../../../support/printable.js';
import type { Certainty, Finding } from '../../schema.js';
import { describeAssumptions } from '../../vocabulary.js';
import { capitalised } from '../../analysis/wording.js';
import { hasStatus } from '../data/api.js';
import type { UrlState } from '../data/url-state.js';
import { usePoll } from '../data/use-poll.js';
import { sentence } from '../format.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Link } from '../components/link.js';

const REFRESH_PAUSE = 3000;

const CERTAINTIES: Record<Certainty, string> = {
  observed: 'The packets that passed this proxy show it',
  likely: 'It is inferred, and rests on an assumption',
  unknown: 'The packets that the inspector has do not settle it',
};

function FindingCard(finding: Finding): JSX.Element {
  const { code, message, certainty } = finding;
  const assumptions = describeAssumptions(finding);
  return (
    <article class={`finding ${code}`}>
      <header>
        <h2>{capitalised(code.replaceAll('-', ' '))}</h2>{' '}
        <span class={`tag ${certainty}`} title={CERTAINTIES[certainty]}>
          {certainty}
        </span>
      </header>
      <p>{printable(message)}</p>
      {assumptions && <p class="muted">{printable(assumptions)}</p>}
    </article>
  );
}

function Answer({ topic, client }: { topic: string; client: string }): JSX.Element {
  const { body, error } = usePoll<{ findings: Finding[] }>(
    `why?${new URLSearchParams({ topic, client }).toString()}`,
    REFRESH_PAUSE,
  );
  if (hasStatus(error, 400))
    return (
      <p class="banner" role="alert">
        {sentence(error.message)}
      </p>
    );
  return (
    <div class="findings">
      {body?.findings.map((finding, index) => (
        <FindingCard key={index} {...finding} />
      ))}
      <Link to={topic ? { topic: `"${topic}"` } : { client: `"${client}"` }}>Show its packets</Link>
    </div>
  );
}

export function Why({ urlState }: { urlState: UrlState }): JSX.Element {
  const { topic = '', client = '' } = urlState;
  return (
    <>
      <div class="toolbar">
        <TextField urlState={urlState} name="topic" label="Topic" example="home/door" />
        <TextField urlState={urlState} name="client" label="Client" example="its whole id" />
      </div>
      {topic || client ? (
        <Answer topic={topic} client={client} />
      ) : (
        <Empty title="Why did a message not arrive?">
          <p>Name its topic and, if you like, the client that should have got it.</p>
          <p>Name only a client to learn why it is refused, disconnected or silent.</p>
        </Empty>
      )}
    </>
  );
}
