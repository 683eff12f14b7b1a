import type { ComponentChildren, JSX } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { printable } from '../../../support/printable.js';
import type { TopicSummary } from '../../schema.js';
import { amend, go, type Place } from '../data/url-state.js';
import { byName, sorted } from '../data/sorting.js';
import {
  findNode,
  type Folds,
  growTree,
  isOpen,
  leafOf,
  retainsAnother,
  type TopicNode,
  visibleNodes,
} from '../data/topic-tree.js';
import { usePoll } from '../data/use-poll.js';
import { byteSize, count, perSecond, plural, previewText } from '../format.js';
import { Age } from '../components/age.js';
import { Empty } from '../components/empty.js';
import { TextField } from '../components/field.js';
import { Preview } from '../components/preview.js';
import { Spaced } from '../components/spaced.js';
import { type Column, Table } from '../components/table.js';
import { packetsUnder, TopicPanel } from './topic-panel.js';

const REFRESH_PAUSE = 2000;
/** Stands in the URL for the path of an empty first level. No topic has this name. */
const EMPTY_PATH = '#';

function select(node?: TopicNode): void {
  amend({ selected: node && (node.path || EMPTY_PATH) });
}

/** Its end tells it from its neighbours, so the style sheet cuts its start. */
function wholeName({ path }: TopicNode): JSX.Element {
  return (
    <div class="whole-name" title={printable(path)}>
      <bdi dir="ltr">{printable(path)}</bdi>
    </div>
  );
}

function lastValue({ own, total }: TopicNode): ComponentChildren {
  if (!own) return plural(total.topics, 'topic');
  if (!own.last) return own.denied > 0 ? 'every message was denied' : 'no message got through';
  return (
    <Spaced>
      {own.retained && !retainsAnother(own) && (
        <span class="flag retained" title="Retained">
          retained
        </span>
      )}
      {own.will && <span class="flag unheard">will</span>}
      <Preview payload={own.last.payload} />
      {retainsAnother(own) && <span class="flag">another is retained</span>}
    </Spaced>
  );
}

/** Numbers sort as numbers, so that -5 comes before 3.25. */
function valueKey({ own }: TopicNode): string | number | undefined {
  const text = own?.last && previewText(own.last.payload);
  return text?.trim() && Number.isFinite(Number(text)) ? Number(text) : text;
}

function amount(
  name: keyof TopicNode['total'],
  title: string,
  width: string,
  show: (value: number) => ComponentChildren = count,
): Column<TopicNode> {
  return {
    name,
    title,
    class: width,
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
      sortBy: ({ own }): string | undefined => own?.publisher,
      cell: ({ own }): string => printable(own?.publisher ?? ''),
    },
    {
      name: 'age',
      title: 'Age',
      class: 'extra muted',
      isAmount: true,
      sortBy: ({ own }): number | undefined => own?.last && -Date.parse(own.last.time),
      cell: ({ own }): ComponentChildren => own?.last && <Age time={own.last.time} />,
    },
    amount('rate', 'Rate', 'wide', (rate) => rate > 0 && perSecond(rate)),
    amount('published', 'Published', 'extra'),
    amount('delivered', 'Delivered', 'extra'),
    amount('bytes', 'Bytes', '', byteSize),
    amount('denied', 'Denied', 'wide bad', (denied) => denied > 0 && count(denied)),
  ];
}

export function Topics({ place }: { place: Place }): JSX.Element {
  const { body } = usePoll<{ topics: TopicSummary[] }>('topics', REFRESH_PAUSE);
  const [folds, setFolds] = useState<Folds>({ branches: new Map() });
  const search = place.search?.toLowerCase() ?? '';
  const topics = useMemo(
    () => body?.topics.filter(({ topic }) => topic.toLowerCase().includes(search)) ?? [],
    [body, search],
  );
  const tree = useMemo(() => growTree(topics), [topics]);

  const setOpen =
    (open: boolean) =>
    (node: TopicNode): void => {
      setFolds({ ...folds, branches: new Map(folds.branches).set(node.path, open) });
    };
  const setAllOpen = (all: boolean) => (): void => {
    setFolds({ all, branches: new Map() });
    amend({ sort: '' });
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
  const columns = topicColumns(place.sort ? wholeName : branch);
  // An order that held only among siblings would hide the busiest topic in some branch, so a sorted list is flat.
  const flat = useMemo(
    () =>
      place.sort
        ? sorted(
            topics.map(leafOf).sort((one, other) => byName.compare(one.path, other.path)),
            columns,
            place.sort,
          )
        : undefined,
    [topics, place.sort],
  );
  const rows = useMemo(() => flat ?? visibleNodes(tree, folds), [flat, tree, folds]);
  const isFolded =
    !flat && rows.every(({ depth }) => depth === 0) && rows.some(({ children }) => children.size > 0);
  const path = place.selected === EMPTY_PATH ? '' : place.selected;
  const selected =
    path === undefined ? undefined : (rows.find((row) => row.path === path) ?? findNode(tree, path));

  return (
    <>
      <div class="toolbar">
        <TextField place={place} name="search" label="Search" example="part of a topic" />
        <button onClick={setAllOpen(isFolded)}>{isFolded ? 'Unfold all' : 'Fold all'}</button>
        <button
          aria-pressed={flat !== undefined}
          title="Every topic under its whole name"
          onClick={amend.bind(undefined, { sort: flat ? '' : 'topic' })}
        >
          Flat list
        </button>
        <span class="spacer" />
        <span class="muted aside">{plural(topics.length, 'topic')}, by the broker's names</span>
      </div>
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
            sort={place.sort}
            onSort={(sort): void => {
              amend({ sort });
            }}
            rows={rows}
            keyOf={(row): string => row.path}
            classOf={({ own }): string => (own?.last ? '' : 'valueless')}
            selected={selected}
            onSelect={select}
            keys={{
              ArrowRight: setOpen(true),
              ArrowLeft: setOpen(false),
              Enter: (node): void => {
                go(packetsUnder(node));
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
