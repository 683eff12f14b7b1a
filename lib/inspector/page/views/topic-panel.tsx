import type { JSX } from 'preact';
import { useContext, useState } from 'preact/hooks';
import { printable } from '../../../support/printable.js';
import type { TopicDetail } from '../../schema.js';
import { Abilities } from '../data/capabilities.js';
import { packetsOf, type Place } from '../data/url-state.js';
import { retainsAnother, type TopicNode } from '../data/topic-tree.js';
import { usePoll } from '../data/use-poll.js';
import { byteSize, clientName, clock, count, moment, perSecond, plural, previewText } from '../format.js';
import { CopyButton } from '../components/copy.js';
import { Link } from '../components/link.js';
import { Change, Facts, Panel } from '../components/panel.js';
import { PayloadView } from '../components/payload-view.js';
import { FaultForm } from './fault-forms.js';
import { ClearForm } from './send-forms.js';

const REFRESH_PAUSE = 2000;
const FIRST_PLOTS = 8;

export function packetsUnder({ path, children }: TopicNode): Place {
  return { topic: children.size > 0 ? `${path}/#` : `"${path}"` };
}

const [WIDTH, HEIGHT, MARGIN] = [300, 48, 3];

/** One numeric field over time, on a scale of its own. */
function Plot({ field, points }: TopicDetail['series'][number]): JSX.Element {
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

function Plots({ series: all, seriesShortened }: TopicDetail): JSX.Element | null {
  const [showsAll, setShowsAll] = useState(false);
  const series = all.filter(({ points }) => points.length > 1);
  if (series.length === 0) return null;
  const shown = showsAll ? series : series.slice(0, FIRST_PLOTS);
  return (
    <section aria-label="Over time">
      <h3>Over time</h3>
      {shown.map((one) => (
        <Plot key={one.field} {...one} />
      ))}
      {shown.length < series.length ? (
        <button onClick={setShowsAll.bind(undefined, true)}>
          Show {plural(series.length - shown.length, 'more field')}
        </button>
      ) : (
        seriesShortened && <p class="muted">Its values have more fields, which are not plotted.</p>
      )}
    </section>
  );
}

function Details({ topic }: { topic: string }): JSX.Element | null {
  const { body } = usePoll<TopicDetail>(`topic?topic=${encodeURIComponent(topic)}`, REFRESH_PAUSE);
  if (!body) return null;
  const { subscribers, changes } = body;
  return (
    <>
      {changes && (
        <section aria-label="Last change" class="fields">
          <h3>Last change</h3>
          <Facts facts={changes.map((change) => [change.field, <Change key={change.field} {...change} />])} />
          {changes.length === 0 && <p class="muted">The last two values are the same.</p>}
        </section>
      )}
      <Plots {...body} />
      <section aria-label="Subscribers">
        <h3>Subscribers</h3>
        <ul>
          {subscribers.map((one, index) => (
            <li key={index}>
              <Link to={packetsOf(one)}>{clientName(one)}</Link>{' '}
              <code class="muted">{printable(one.topic)}</code>
            </li>
          ))}
          {body.subscribersShortened && <li class="muted">And more.</li>}
          {subscribers.length === 0 && <li class="muted">None is known.</li>}
        </ul>
      </section>
    </>
  );
}

export function TopicPanel({ node, onClose }: { node: TopicNode; onClose: () => void }): JSX.Element {
  const { own, total, children, path } = node;
  const { hasControls } = useContext(Abilities);
  const [payload, retained] = [own?.last?.payload, own?.retainedValue];
  return (
    <Panel title={printable(path) || '(empty level)'} onClose={onClose}>
      <Facts
        facts={[
          ['Topics', children.size > 0 && count(total.topics)],
          ['Rate', perSecond(total.rate)],
          ['Published', count(total.published)],
          ['Delivered', count(total.delivered)],
          ['Traffic', byteSize(total.bytes)],
          ['Denied', count(total.denied)],
          ['Last message', own?.last && moment(own.last.time)],
          [own?.will ? 'The will of' : 'Last publisher', own?.publisher],
          [
            'Retained',
            own && (retained ? `since ${moment(retained.time)}` : own.retained ? 'yes' : 'not seen'),
          ],
          ['Retained by', own?.retained && (own.retainedBy ?? 'a client that was not seen')],
          ['Decoded', payload?.decoded && previewText(payload)],
        ]}
      />
      {payload && !payload.decoded && <PayloadView title="Last value" payload={payload} />}
      {own && retained && retainsAnother(own) && (
        <PayloadView title="Retained value" payload={retained.payload} />
      )}
      {own && <Details key={path} topic={path} />}
      {hasControls && (
        <section key={`controls ${path}`} aria-label="Controls">
          <h3>Controls</h3>
          {own && <ClearForm topic={path} publisher={own.publisher} />}
          <FaultForm topic={children.size > 0 ? `${path}/#` : path} />
        </section>
      )}
      <footer>
        <Link class="button" to={packetsUnder(node)}>
          Show packets
        </Link>
        {own && (
          <Link class="button" to={{ view: 'why', topic: path }}>
            Ask why
          </Link>
        )}
        <CopyButton label="Copy topic" text={(): string => path} />
      </footer>
    </Panel>
  );
}
