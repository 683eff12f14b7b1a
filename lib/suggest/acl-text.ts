// The suggested file. Devices' text is quoted in comments, and stands in a line only if `linesFor` found it harmless.

import { printable } from '../support/printable.js';
import { hasInnerPlaceholder, type Line, linesFor } from './lines.js';
import { groupBy, type Need, needsOf, sum } from './needs.js';
import { KINDS, type Usage } from './usage.js';

const MAX_NAMED = 3;
const MAX_UNWRITABLE = 20;
const SINGULAR = {
  publishes: 'publish',
  wills: 'will',
  subscriptions: 'subscription',
  deliveries: 'delivery',
};

const LEFT_OUT: Record<keyof Usage['leftOut'], string> = {
  denied: 'were denied by the proxy or refused by the broker',
  unknown: 'are of connections whose CONNECT is not in the capture. Record while those clients connect',
  illegal: 'had no legal topic',
};

function quoted(text: string): string {
  return printable(JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text));
}

function evidence(needs: readonly Need[]): string {
  const counts = sum(needs.map((need) => need.counts));
  const uses = KINDS.filter((kind) => counts[kind] > 0).map(
    (kind) => `${counts[kind]} ${counts[kind] === 1 ? SINGULAR[kind] : kind}`,
  );
  const ids = [...new Set(needs.map(({ device }) => device.id))];
  const named = ids.slice(0, MAX_NAMED).map(quoted).join(', ');
  return `${uses.join(', ')}; ${ids.length > MAX_NAMED ? `${ids.length} clients, such as ${named}` : named}`;
}

function doubts(keyword: string, filter: string, needs: readonly Need[]): string[] {
  const variety = needs.reduce((most, need) => Math.max(most, need.variety ?? 0), 0);
  const reads = needs.filter(({ access }) => access === 'read');
  const isPattern = keyword === 'pattern';
  return [
    /^[+#/]+$/.test(filter) && /[+#]/.test(filter) && 'CHECK: this reads what every client publishes.',
    filter.startsWith('$SYS') && "CHECK: these are the broker's own topics.",
    isPattern &&
      filter.includes('%c') &&
      'CHECK: a client chooses its own id, so whoever can log in can claim these. %u, with a user for each device, is safer.',
    isPattern &&
      hasInnerPlaceholder(filter) &&
      'CHECK: a placeholder inside a level works in mproxy and Mosquitto 2.0; other brokers may differ.',
    reads.length > 0 &&
      reads.every(({ counts }) => counts.subscriptions === 0) &&
      'CHECK: its SUBSCRIBE is not in the capture, and may need a wider filter.',
    variety > 0 && `The + is for a level that had up to ${variety} values for one client.`,
  ].filter((doubt) => doubt !== false);
}

function block(keyword: 'topic' | 'pattern', lines: readonly Line[] = []): string[] {
  return [...groupBy(lines, ({ filter }) => filter)]
    .sort(([one], [other]) => (one < other ? -1 : 1))
    .flatMap(([filter, both]) => {
      const needs = both.flatMap((line) => line.needs);
      const access = both.length > 1 ? 'readwrite' : (both[0]?.access ?? '');
      return [
        ...[evidence(needs), ...doubts(keyword, filter, needs)].map((comment) => `# ${comment}`),
        `${keyword} ${access} ${filter}`,
      ];
    });
}

export function aclText(usage: Usage, span: { readonly from?: string; readonly until?: string }): string {
  const { patterns, topics, unwritable } = linesFor(needsOf([...usage.devices.values()]));
  const head = [
    `Suggested by mproxy from traffic between ${span.from ?? ''} and ${span.until ?? ''}.`,
    'It allows that traffic and little else, so what devices do only now and then may be missing.',
    ...Object.entries(usage.leftOut).flatMap(([why, count]) =>
      count > 0 ? [`CHECK: left out are ${count} uses that ${LEFT_OUT[why as keyof typeof LEFT_OUT]}.`] : [],
    ),
    ...unwritable
      .slice(0, MAX_UNWRITABLE)
      .map(
        ({ device, access, filter }) =>
          `CHECK: no line can let ${quoted(device.username ?? device.id)} ${access} ${quoted(filter)}.`,
      ),
    ...(unwritable.length > MAX_UNWRITABLE
      ? [`CHECK: the same holds for ${unwritable.length - MAX_UNWRITABLE} more.`]
      : []),
  ];
  const users = [...topics.keys()].filter((user) => user !== undefined).sort();
  const sections = [
    head.map((line) => `# ${line}`),
    topics.has(undefined)
      ? [
          '# CHECK: every client without a user name gets all of these.',
          ...block('topic', topics.get(undefined)),
        ]
      : [],
    block('pattern', patterns),
    ...users.map((user) => [`user ${user}`, ...block('topic', topics.get(user))]),
  ];
  return `${sections
    .filter(({ length }) => length > 0)
    .map((lines) => lines.join('\n'))
    .join('\n\n')}\n`;
}
