// Says whether the page is up to date: a banner when it is not, and the status bar.

import type { JSX } from 'preact';
import type { ProcessOverview } from '../../schema.js';
import { ApiError } from '../data/api.js';
import { type Freshness, NO_ANSWER } from '../data/freshness.js';
import type { Run } from '../data/use-run.js';
import { byteSize, clockTime, plural, sentence } from '../format.js';

const HINTS = {
  '1–5': 'views',
  '/': 'filter',
  L: 'list',
  '↑ ↓': 'select',
  A: 'acks',
  P: 'pause',
  Esc: 'close',
};

function describeError(error: unknown): [headline: string, detail: string] {
  // Each packet list keeps a connection open, and a browser opens at most six to one HTTP/1.1 server.
  if (error === NO_ANSWER)
    return [
      'The proxy is not answering.',
      'It may be overloaded or suspended, or six tabs of this browser may have its packet list open.',
    ];
  if (error instanceof ApiError) return ['This view cannot be updated.', sentence(error.message)];
  return ['The proxy is unreachable.', 'Check that the proxy, and any tunnel to it, is running.'];
}

export function StaleBanner({ run, stale }: { run: Run; stale: Freshness | undefined }): JSX.Element | null {
  if (run.isOver)
    return (
      <p class="banner" role="alert">
        <b>This view is from before a restart,</b> or from another process. It is no longer updated, and its
        actions are refused. <button onClick={run.showCurrent}>Show the current state</button>
      </p>
    );
  if (!stale) return null;
  const [headline, detail] = describeError(stale.error);
  return (
    <p class="banner" role="alert">
      <b>{headline}</b> {detail}{' '}
      {stale.updatedAt !== undefined && `What you see is from ${clockTime(stale.updatedAt)}. `}
      The page keeps trying.
    </p>
  );
}

interface Props {
  readonly overview: ProcessOverview | undefined;
  readonly run: Run;
  readonly stale: Freshness | undefined;
}

/** The text of the status bar, and the class of the dot before it. */
function stateOf({ overview, run, stale }: Props): [text: string, dot: string] {
  if (run.isOver) return ['From before a restart', 'disconnected'];
  if (stale && !(stale.error instanceof ApiError))
    return [stale.error === NO_ANSWER ? 'Not answering' : 'Disconnected', 'disconnected'];
  if (!overview) return ['Connecting', 'connecting'];
  const { capture, unreachable, started } = overview;
  const dot = unreachable.length > 0 ? 'disconnected' : 'connected';
  if (capture)
    return [
      `Capture of ${new Date(capture.from ?? 0).toLocaleString()}, ${plural(capture.files.length, 'file')}`,
      dot,
    ];
  const isRefusal = unreachable.every(({ kind }) => kind === 'upgrade-failed');
  const fault = isRefusal ? 'Broker refuses the proxy' : 'Broker unreachable';
  const state = unreachable.length > 0 ? fault : 'Connected';
  return [run.isRestart ? `${state}. The proxy restarted at ${clockTime(started)}` : state, dot];
}

export function StatusBar(props: Props): JSX.Element {
  const [state, dot] = stateOf(props);
  const history = props.run.isOver ? undefined : props.overview?.history;
  return (
    <footer class="status-bar">
      <span>
        <span class={`dot ${dot}`} />
        {state}
      </span>
      {history && (
        <span>
          History: {plural(history.packets, 'packet')}, {byteSize(history.bytes)} of {byteSize(history.limit)}
        </span>
      )}
      <span class="spacer" />
      {Object.entries(HINTS).map(([key, action]) => (
        <span key={key} class="hint">
          <kbd>{key}</kbd> {action}
        </span>
      ))}
    </footer>
  );
}
