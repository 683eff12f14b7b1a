import type { JSX } from 'preact';
import { useContext, useState } from 'preact/hooks';
import { printable } from '../../../support/printable.js';
import type { TopicDetail, TopicSummary, TopicValue } from '../../schema.js';
import { Capabilities } from '../data/capabilities.js';
import { linkToPackets, type UrlState } from '../data/url-state.js';
import { hasDifferentRetained, type TopicNode } from '../data/topic-tree.js';
import { usePoll } from '../data/use-poll.js';
import {
  byteSize,
  clientName,
  clockTime,
  count,
  dateAndTime,
  perSecond,
  plural,
  previewText,
} from '../format.js';
import { CopyButton } from '../components/copy.js';
import { Link } from '../components/link.js';
import { Change, Facts, Panel } from '../components/panel.js';
import { PayloadView } from '../components/payload-view.js';
import { FaultForm } from './fault-forms.js';
import { ClearForm } from './send-forms.js';

const REFRESH_PAUSE = 2000;
const FIRST_PLOTS = 8;

export function packetsUnder({ path, children }: TopicNode): UrlState {
  return { topic: children.size > 0 ? `${path}/#` : `"${path}"` };
}

const WIDTH = 300;
const HEIGHT = 48;
const MARGIN = 3;

/** Plots one numeric field over time, scaled to its own minimum and maximum. */
function Plot({ field, points }: TopicDetail['series'][number]): JSX.Element {
  const values = points.map(([, value]) => value);
  const low = Math.min(...values);
  const high = Math.max(...values);
  const [start = 0] = points[0] ?? [];
  const [end = 0, last] = points.at(-1) ?? [];
  const fraction = (value: number, from: number, to: number): number =>
    to === from ? 0.5 : (value - from) / (to - from);
  const line = points.map(
    ([time, value]) =>
      `${fraction(time, start, end) * WIDTH},${MARGIN + (1 - fraction(value, low, high)) * (HEIGHT - 2 * MARGIN)}`,
  );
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
        {clockTime(start)} <span class="spacer" /> {clockTime(end)}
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
      {shown.map((plot) => (
        <Plot key={plot.field} {...plot} />
      ))}
      {shown.length < series.length ? (
        <button onClick={setShowsAll.bind(undefined, true)}>
          Show {plural(series.length - shown.length, 'more field')}
        </button>
      ) : (
        seriesShortened && <p class="muted">The payloads have more fields, which are not plotted.</p>
      )}
    </section>
  );
}

function Value({ title, value: { payload } }: { title: string; value: TopicValue }): JSX.Element {
  return (
    <>
      <PayloadView title={title} payload={payload} />
      {payload.shortened && <p class="muted">The inspector has only the start of this value.</p>}
    </>
  );
}

function Values({ last, retainedValue, unconfirmedClear: clear }: TopicSummary): JSX.Element {
  return (
    <>
      {last && !last.payload.decoded && <Value title="Last value" value={last} />}
      {retainedValue && hasDifferentRetained({ last, retainedValue }) && (
        <Value title="Retained value" value={retainedValue} />
      )}
      {clear && (
        <>
          <p class="note warn">
            {printable(clear.by) || 'A client'} sent an empty retained message at {clockTime(clear.time)}, and
            no delivery has shown that the broker took it. If the broker's own ACL dropped it, the earlier
            value is still retained. A new subscription would get it.
          </p>
          <Value title="Retained before" value={clear.before} />
        </>
      )}
    </>
  );
}

function Details({ summary }: { summary: TopicSummary }): JSX.Element {
  const { body } = usePoll<TopicDetail>(`topic?topic=${encodeURIComponent(summary.topic)}`, REFRESH_PAUSE);
  if (!body) return <Values {...summary} />;
  const { subscribers, changes, last, retainedValue } = body;
  return (
    <>
      <Values {...summary} last={last} retainedValue={retainedValue} />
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
          {subscribers.map((subscriber, index) => (
            <li key={index}>
              <Link to={linkToPackets(subscriber)}>{clientName(subscriber)}</Link>{' '}
              <code class="muted">{printable(subscriber.topic)}</code>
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
  const { summary, total, children, path } = node;
  const { hasControls } = useContext(Capabilities);
  const payload = summary?.last?.payload;
  const retained = summary?.retainedValue;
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
          ['Last message', summary?.last && dateAndTime(summary.last.time)],
          [summary?.will ? 'The will of' : 'Last publisher', summary?.publisher],
          [
            'Retained',
            summary &&
              (retained
                ? `since ${dateAndTime(retained.time)}`
                : summary.unconfirmedClear
                  ? 'probably cleared'
                  : 'not seen'),
          ],
          ['Retained by', summary?.retained && (summary.retainedBy ?? 'a client that was not seen')],
          ['Decoded', payload?.decoded && previewText(payload)],
        ]}
      />
      {summary && <Details key={path} summary={summary} />}
      {hasControls && (
        <section key={`controls ${path}`} aria-label="Controls">
          <h3>Controls</h3>
          {summary && <ClearForm topic={path} publisher={summary.retainedBy ?? summary.publisher} />}
          <FaultForm topic={children.size > 0 ? `${path}/#` : path} />
        </section>
      )}
      <footer>
        <Link class="button" to={packetsUnder(node)}>
          Show packets
        </Link>
        {summary && (
          <Link class="button" to={{ view: 'why', topic: path }}>
            Ask why
          </Link>
        )}
        <CopyButton label="Copy topic" text={(): string => path} />
      </footer>
    </Panel>
  );
}
