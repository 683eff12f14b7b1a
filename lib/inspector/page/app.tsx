import type { JSX } from 'preact';
import { useRef } from 'preact/hooks';
import type { ProcessOverview } from '../schema.js';
import { spanOf } from '../vocabulary.js';
import { Capabilities } from './data/capabilities.js';
import { hasStatus } from './data/api.js';
import { useStalest } from './data/freshness.js';
import { navigate, useUrlState } from './data/url-state.js';
import { usePoll } from './data/use-poll.js';
import { useRun } from './data/use-run.js';
import { focusList, isInField, useShortcuts } from './data/use-shortcuts.js';
import { count } from './format.js';
import { Chart } from './components/chart.js';
import { Link } from './components/link.js';
import { Banners, LateResults } from './views/banners.js';
import { Clients } from './views/clients.js';
import { Diagnoses } from './views/diagnoses.js';
import { Packets } from './views/packets.js';
import { SignIn } from './views/sign-in.js';
import { StaleBanner, StatusBar } from './views/status.js';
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

function focusFilter(): void {
  document.querySelector<HTMLElement>('.toolbar input')?.focus();
}

function leaveFieldOnEscape(event: KeyboardEvent): void {
  if (event.key === 'Escape' && !event.isComposing && isInField(event)) focusList();
}

export function App(): JSX.Element {
  const urlState = useUrlState();
  const { body: latest, error, updatedAt = 0 } = usePoll<ProcessOverview>('overview', REFRESH_PAUSE);
  const run = useRun(latest?.run, urlState);
  // A view from before a restart keeps its own overview, so that it does not mix the facts of two processes.
  const ownOverview = useRef(latest);
  if (!run.isOver) ownOverview.current = latest;
  const overview = ownOverview.current ?? latest;
  const stale = useStalest();
  const isCurrent = !run.isOver && !stale;
  const current = TABS.find(({ view }) => view === urlState.view) ?? TABS[0];
  const tabKeys = TABS.map(({ view }, index): [number, () => void] => [
    index + 1,
    navigate.bind(undefined, { view }, 'pushState'),
  ]);
  useShortcuts({ ...Object.fromEntries(tabKeys), '/': focusFilter, l: focusList });
  const span = spanOf(overview?.capture);
  const clockOffset = latest ? Date.parse(latest.now) - updatedAt : 0;
  const capabilities = {
    isLive: overview?.capture === undefined,
    hasControls: overview?.faults !== undefined,
    span,
    started: overview ? Date.parse(overview.started) : 0,
    now: (): number => span?.end ?? Date.now() + clockOffset,
  };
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
      <StaleBanner run={run} stale={stale} />
      {error === undefined && !run.isOver && overview && <Banners overview={overview} />}
      <LateResults />
      <main key={run.id} class={isCurrent ? '' : 'stale'} tabIndex={-1} onKeyDown={leaveFieldOnEscape}>
        <Capabilities.Provider value={capabilities}>
          {overview && run.id && <current.View urlState={urlState} />}
        </Capabilities.Provider>
      </main>
      <StatusBar overview={overview} run={run} stale={stale} />
    </>
  );
}
