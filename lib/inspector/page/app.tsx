import type { JSX } from 'preact';
import { useMemo } from 'preact/hooks';
import type { Overview } from '../schema.js';
import { spanOf } from '../vocabulary.js';
import { Capabilities } from './data/capabilities.js';
import { hasStatus } from './data/api.js';
import { navigate, useUrlState } from './data/url-state.js';
import { usePoll } from './data/use-poll.js';
import { useShortcuts } from './data/use-shortcuts.js';
import { byteSize, count, plural } from './format.js';
import { Chart } from './components/chart.js';
import { Link } from './components/link.js';
import { Banners } from './views/banners.js';
import { Clients } from './views/clients.js';
import { Diagnoses } from './views/diagnoses.js';
import { Packets } from './views/packets.js';
import { SignIn } from './views/sign-in.js';
import { Topics } from './views/topics.js';
import { Why } from './views/why.js';

const REFRESH_PAUSE = 1000;

const TABS = [
  { view: undefined, title: 'Packets', View: Packets },
  { view: 'clients', title: 'Clients', View: Clients },
  { view: 'topics', title: 'Topics', View: Topics },
  { view: 'diagnoses', title: 'Diagnoses', View: Diagnoses },
  { view: 'why', title: 'Why', View: Why },
] as const;

const HINTS = {
  '1–5': 'views',
  '/': 'filter',
  L: 'list',
  '↑ ↓': 'select',
  A: 'acks',
  P: 'pause',
  Esc: 'close',
};

function focusOn(selector: string): () => void {
  return (): void => document.querySelector<HTMLElement>(selector)?.focus();
}

function StatusBar({
  overview,
  isProxyUnreachable,
}: {
  overview: Overview | undefined;
  isProxyUnreachable: boolean;
}): JSX.Element {
  const isBrokerDown = Boolean(overview?.unreachable.length);
  const state = isProxyUnreachable
    ? 'Disconnected'
    : isBrokerDown
      ? 'Broker unreachable'
      : overview
        ? 'Connected'
        : 'Connecting';
  const capture = isProxyUnreachable ? undefined : overview?.capture;
  const history = overview?.history;
  return (
    <footer class="status-bar">
      <span>
        <span class={`dot ${isBrokerDown ? 'disconnected' : state.toLowerCase()}`} />
        {capture
          ? `Capture of ${new Date(capture.from ?? 0).toLocaleString()}, ${plural(capture.files.length, 'file')}`
          : state}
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

export function App(): JSX.Element {
  const urlState = useUrlState();
  const { body: overview, error } = usePoll<Overview>('overview', REFRESH_PAUSE);
  const current = TABS.find(({ view }) => view === urlState.view) ?? TABS[0];
  const tabKeys = TABS.map(({ view }, index): [number, () => void] => [
    index + 1,
    navigate.bind(undefined, { view }, 'pushState'),
  ]);
  useShortcuts({ ...Object.fromEntries(tabKeys), '/': focusOn('.toolbar input'), l: focusOn('.table') });
  const isLive = overview?.capture === undefined;
  const hasControls = overview?.faults !== undefined;
  const span = spanOf(overview?.capture);
  const capabilities = useMemo(
    () => ({ isLive, hasControls, span }),
    [isLive, hasControls, span?.start, span?.end],
  );
  if (hasStatus(error, 401)) return <SignIn />;

  return (
    <>
      <header class="top">
        <h1>
          <img src="icon.svg" alt="" /> mproxy
        </h1>
        <nav aria-label="Views">
          {TABS.map(({ view, title }) => (
            <Link key={title} to={{ view }} aria-current={view === current.view ? 'page' : undefined}>
              {title}{' '}
              {view && view !== 'why' && overview && overview[view] > 0 && (
                <span class={`badge ${view}`}>{count(overview[view])}</span>
              )}
            </Link>
          ))}
        </nav>
        <span class="spacer" />
        {overview && <Chart timeline={overview.timeline} />}
      </header>
      {error !== undefined && (
        <p class="banner" role="alert">
          <b>The proxy is unreachable.</b> Check that the proxy, and any tunnel to it, is running. The page
          keeps trying.
        </p>
      )}
      {error === undefined && overview && <Banners overview={overview} />}
      <main>
        <Capabilities.Provider value={capabilities}>
          <current.View urlState={urlState} />
        </Capabilities.Provider>
      </main>
      <StatusBar overview={overview} isProxyUnreachable={error !== undefined} />
    </>
  );
}
