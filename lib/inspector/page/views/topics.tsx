import type { ComponentChildren, JSX } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { printable } from '../../../support/printable.js';
import { packetsUnder, TopicPanel } from './topic-panel.js';
import type { TopicSummary } from '../../schema.js';
import { go, type Place } from '../data/place.js';
import { growTree, isOpen, type TopicNode, visibleNodes } from '../data/topic-tree.js';
import { usePoll } from '../data/use-poll.js';
import { age, count, perSecond, plural, previewText } from '../format.js';
import { Empty } from '../parts/empty.js';
import { TextField } from '../parts/field.js';
import { type Column, Table } from '../parts/table.js';

const REFRESH_PAUSE = 2000;
const INDENT = 18;

function lastValue({ own, total }: TopicNode): string {
  if (!own) return plural(total.topics, 'topic');
  return own.last ? previewText(own.last.payload) : 'every message was denied';
}

const COLUMNS: readonly Column<TopicNode>[] = [
  {
    title: 'Last value',
    class: 'value',
    cell: (node): ComponentChildren => (
      <>
        {node.own?.retained && <span class="flag">retained</span>}
        {lastValue(node)}
      </>
    ),
  },
  {
    title: 'Publisher',
    class: 'publisher extra muted',
    cell: ({ own }): string => printable(own?.publisher ?? ''),
  },
  {
    title: 'Age',
    class: 'age extra number muted',
    cell: ({ own }): ComponentChildren => own?.last && age(own.last.time),
  },
  {
    title: 'Rate',
    class: 'rate number',
    cell: ({ total }): ComponentChildren => total.rate > 0 && perSecond(total.rate),
  },
  {
    title: 'Published',
    class: 'published extra number',
    cell: ({ total }): string => count(total.published),
  },
  {
    title: 'Delivered',
    class: 'delivered extra number',
    cell: ({ total }): string => count(total.delivered),
  },
  {
    title: 'Denied',
    class: 'denials number bad',
    cell: ({ total }): ComponentChildren => total.denied > 0 && count(total.denied),
  },
];

export function Topics({ place }: { place: Place }): JSX.Element {
  const { body } = usePoll<{ topics: TopicSummary[] }>('topics', REFRESH_PAUSE);
  const [choices, setChoices] = useState<ReadonlyMap<string, boolean>>(new Map());
  const [selectedPath, setSelectedPath] = useState<string>();
  const search = place.search?.toLowerCase() ?? '';
  const tree = useMemo(
    () => growTree(body?.topics.filter(({ topic }) => topic.toLowerCase().includes(search)) ?? []),
    [body, search],
  );
  const rows = useMemo(() => visibleNodes(tree, choices), [tree, choices]);
  const selected = rows.find(({ path }) => path === selectedPath);

  const setOpen =
    (open: boolean) =>
    (node: TopicNode): void => {
      setChoices(new Map(choices).set(node.path, open));
    };
  const select = (node?: TopicNode): void => {
    setSelectedPath(node?.path);
  };
  const branch = (node: TopicNode): JSX.Element => {
    const open = isOpen(node, choices);
    const toggle = (event: MouseEvent): void => {
      event.stopPropagation();
      setOpen(!open)(node);
    };
    return (
      <span style={{ marginLeft: `${node.depth * INDENT}px` }}>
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

  return (
    <>
      <div class="toolbar">
        <TextField place={place} name="search" label="Search" example="part of a topic" />
        <span class="spacer" />
        <span class="muted">Topics as the broker names them</span>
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
            columns={[{ title: 'Topic', class: 'branch', cell: branch }, ...COLUMNS]}
            rows={rows}
            keyOf={({ path }): string => path}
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
