import type { ComponentChildren, JSX } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { printable } from '../../../support/printable.js';
import type { TopicSummary } from '../../schema.js';
import { updateUrlState, navigate, type UrlState } from '../data/url-state.js';
import { byName, sorted } from '../data/sorting.js';
import {
  findNode,
  type Folds,
  buildTree,
  isOpen,
  leafOf,
  hasDifferentRetained,
  type TopicNode,
  visibleNodes,
} from '../data/topic-tree.js';
import { usePoll } from '../data/use-poll.js';
import { byteSize, count, perSecond, plural, previewText } from '../format.js';
import { Age } from '../components/age.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Notice } from '../components/notice.js';
import { Preview } from '../components/preview.js';
import { Spaced } from '../components/spaced.js';
import { type Column, Table } from '../components/table.js';
import { packetsUnder, TopicPanel } from './topic-panel.js';

const REFRESH_PAUSE = 2000;
/** Represents an empty first level in the URL, where an empty value would be dropped. No topic can be named `#`. */
const EMPTY_PATH = '#';

function select(node?: TopicNode): void {
  updateUrlState({ selected: node && (node.path || EMPTY_PATH) });
}

/** A topic's full name. If it is too long, the CSS truncates its start, because topics usually differ at the end. */
function wholeName({ path }: TopicNode): JSX.Element {
  return (
    <div class="whole-name" title={printable(path)}>
      <bdi dir="ltr">{printable(path)}</bdi>
    </div>
  );
}

function lastValue({ summary, total }: TopicNode): ComponentChildren {
  if (!summary) return plural(total.topics, 'topic');
  if (!summary.last) return summary.denied > 0 ? 'every message was denied' : 'no message got through';
  return (
    <Spaced>
      {summary.retained && !hasDifferentRetained(summary) && (
        <span class="flag retained" title="Retained">
          retained
        </span>
      )}
      {summary.will && <span class="flag unheard">will</span>}
      {hasDifferentRetained(summary) && <span class="flag">another is retained</span>}
      {summary.unconfirmedClear && <span class="flag unheard">clear not confirmed</span>}
      <Preview payload={summary.last.payload} />
    </Spaced>
  );
}

/** Numbers sort as numbers, so that -5 comes before 3.25. */
function valueKey({ summary }: TopicNode): string | number | undefined {
  const text = summary?.last && previewText(summary.last.payload);
  return text?.trim() && Number.isFinite(Number(text)) ? Number(text) : text;
}

function numberColumn(
  name: keyof TopicNode['total'],
  title: string,
  className: string,
  show: (value: number) => ComponentChildren = count,
): Column<TopicNode> {
  return {
    name,
    title,
    class: className,
    isAmount: true,
    sortBy: ({ total }): number => total[name],
    cell: ({ total }): ComponentChildren => show(total[name]),
  };
}

function topicColumns(branch: (node: TopicNode) => ComponentChildren): Column<TopicNode>[] {
  return [
    { name: 'topic', title: 'Topic', sortBy: ({ path }): string => path, cell: branch },
    { name: 'value', title: 'Last value', sortBy: valueKey, cell: lastValue },
    {
      name: 'publisher',
      title: 'Publisher',
      class: 'extra muted',
      sortBy: ({ summary }): string | undefined => summary?.publisher,
      cell: ({ summary }): string => printable(summary?.publisher ?? ''),
    },
    {
      name: 'age',
      title: 'Age',
      class: 'extra muted',
      isAmount: true,
      sortBy: ({ summary }): number | undefined => summary?.last && -Date.parse(summary.last.time),
      cell: ({ summary }): ComponentChildren => summary?.last && <Age time={summary.last.time} />,
    },
    numberColumn('rate', 'Rate', 'wide', (rate) => rate > 0 && perSecond(rate)),
    numberColumn('published', 'Published', 'extra'),
    numberColumn('delivered', 'Delivered', 'extra'),
    numberColumn('bytes', 'Bytes', '', byteSize),
    numberColumn('denied', 'Denied', 'wide bad', (denied) => denied > 0 && count(denied)),
  ];
}

export function Topics({ urlState }: { urlState: UrlState }): JSX.Element {
  const { body } = usePoll<{ topics: TopicSummary[]; shortened?: true }>('topics', REFRESH_PAUSE);
  const [folds, setFolds] = useState<Folds>({ branches: new Map() });
  const search = urlState.search?.trim().toLowerCase() ?? '';
  const topics = useMemo(
    () => body?.topics.filter(({ topic }) => topic.toLowerCase().includes(search)) ?? [],
    [body, search],
  );
  const tree = useMemo(() => buildTree(topics), [topics]);

  const setOpen =
    (open: boolean) =>
    (node: TopicNode): void => {
      setFolds({ ...folds, branches: new Map(folds.branches).set(node.path, open) });
    };
  const setAllOpen = (all: boolean) => (): void => {
    setFolds({ all, branches: new Map() });
    updateUrlState({ sort: '' });
  };
  const branch = (node: TopicNode): JSX.Element => {
    const open = isOpen(node, folds);
    const toggle = (event: MouseEvent): void => {
      event.stopPropagation();
      setOpen(!open)(node);
    };
    return (
      <span class="level" style={{ '--depth': node.depth }} title={printable(node.path)}>
        {node.children.size === 0 ? (
          <span class="twisty" />
        ) : (
          <button
            class="twisty"
            tabIndex={-1}
            aria-label={printable(node.path)}
            aria-expanded={open}
            onClick={toggle}
          />
        )}
        {node.name === '' ? <i class="muted">(empty level)</i> : printable(node.name)}
      </span>
    );
  };
  const columns = topicColumns(urlState.sort ? wholeName : branch);
  // A sorted list is flat, because sorting only among siblings would leave the busiest topic hidden inside a branch.
  const flat = useMemo(
    () =>
      urlState.sort
        ? sorted(
            topics.map(leafOf).sort((a, b) => byName.compare(a.path, b.path)),
            columns,
            urlState.sort,
          )
        : undefined,
    [topics, urlState.sort],
  );
  const rows = useMemo(() => flat ?? visibleNodes(tree, folds), [flat, tree, folds]);
  const isFolded =
    !flat && rows.every(({ depth }) => depth === 0) && rows.some(({ children }) => children.size > 0);
  const path = urlState.selected === EMPTY_PATH ? '' : urlState.selected;
  const selected =
    path === undefined ? undefined : (rows.find((row) => row.path === path) ?? findNode(tree, path));

  return (
    <>
      <div class="toolbar">
        <TextField urlState={urlState} name="search" label="Search" example="part of a topic" />
        <button onClick={setAllOpen(isFolded)}>{isFolded ? 'Unfold all' : 'Fold all'}</button>
        <button
          aria-pressed={flat !== undefined}
          title="Every topic under its whole name"
          onClick={updateUrlState.bind(undefined, { sort: flat ? '' : 'topic' })}
        >
          Flat list
        </button>
        <span class="spacer" />
        <span class="muted aside">{plural(topics.length, 'topic')}, by the broker's names</span>
      </div>
      {body?.shortened && (
        <Notice>
          Only the {plural(body.topics.length, 'most recently used topic')} are kept, and counted here.
        </Notice>
      )}
      {body && path !== undefined && !selected && (
        <Notice>
          The selected topic, <code>{printable(path)}</code>, is not in this list.
        </Notice>
      )}
      <div class="split">
        {body && rows.length === 0 && (
          <Empty title={search ? 'No topic matches' : 'No message has passed yet'}>
            <p>Each topic that a message is published or delivered on appears here, with its last value.</p>
          </Empty>
        )}
        {rows.length > 0 && (
          <Table
            label="Topics"
            columns={columns}
            sort={urlState.sort}
            onSort={(sort): void => {
              updateUrlState({ sort });
            }}
            rows={rows}
            keyOf={(row): string => row.path}
            classOf={({ summary }): string => (summary?.last ? '' : 'valueless')}
            selected={selected}
            onSelect={select}
            keys={{
              ArrowRight: setOpen(true),
              ArrowLeft: setOpen(false),
              Enter: (node): void => {
                navigate(packetsUnder(node));
              },
            }}
          />
        )}
        {selected && (
          <TopicPanel
            node={selected}
            onClose={(): void => {
              select();
            }}
          />
        )}
      </div>
    </>
  );
}
