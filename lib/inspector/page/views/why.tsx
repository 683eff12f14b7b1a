import type { JSX } from 'preact';
import { printable } from '../../../support/printable.js';
import type { Finding } from '../../schema.js';
import { capitalised } from '../../analysis/wording.js';
import { ApiError } from '../data/api.js';
import type { UrlState } from '../data/url-state.js';
import { usePoll } from '../data/use-poll.js';
import { sentence } from '../format.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Link } from '../components/link.js';

const REFRESH_PAUSE = 3000;

function Answer({ topic, client }: { topic: string; client: string }): JSX.Element {
  const { body, error } = usePoll<{ findings: Finding[] }>(
    `why?${new URLSearchParams({ topic, client }).toString()}`,
    REFRESH_PAUSE,
  );
  if (error instanceof ApiError)
    return (
      <p class="banner" role="alert">
        {sentence(error.message)}
      </p>
    );
  return (
    <div class="findings">
      {body?.findings.map(({ code, message }, index) => (
        <article key={index} class={`finding ${code}`}>
          <header>
            <h2>{capitalised(code.replaceAll('-', ' '))}</h2>
          </header>
          <p>{printable(message)}</p>
        </article>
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
