// The suggested file. Devices' text is quoted in comments, and stands in a line only if `linesFor` found it harmless.

import { printable } from '../../support/printable.js';
import { EXACT, hasInnerPlaceholder, type Line, type Lines, linesFor } from './lines.js';
import { groupBy, type Need, needsOf, sum, withVaryingLevels } from './needs.js';
import { KINDS, type Usage } from './usage.js';
import { wideLines } from './wide/wide-lines.js';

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
    isPattern && !filter.includes('%') && 'CHECK: several users use this, so every client may.',
    /^\+\/[^+#]/.test(filter) && 'CHECK: a + at the start also covers trees that are not in the capture.',
    reads.length > 0 &&
      reads.every(({ counts }) => counts.subscriptions === 0) &&
      'CHECK: its SUBSCRIBE is not in the capture, and may need a wider filter.',
  ].filter((doubt) => doubt !== false);
}

/** A line of the file, with the comments that go above it. */
interface Entry {
  readonly text: string;
  readonly notes?: readonly string[];
  readonly doubts?: readonly string[];
}

function block(keyword: 'topic' | 'pattern', lines: readonly Line[] = []): Entry[] {
  return [...groupBy(lines, ({ filter }) => filter)]
    .sort(([one], [other]) => (one < other ? -1 : 1))
    .map(([filter, both]) => {
      const needs = both.flatMap((line) => line.needs);
      const access = both.length > 1 ? 'readwrite' : (both[0]?.access ?? '');
      const variety = needs.reduce((most, need) => Math.max(most, need.variety ?? 0), 0);
      const varied = variety > 0 ? `; the + is for up to ${variety} values of one client` : '';
      return {
        text: `${keyword} ${access} ${filter}`,
        notes: [evidence(needs) + varied],
        doubts: doubts(keyword, filter, needs),
      };
    });
}

function userBlock(user: string | undefined, { topics, denies = [], hubs = [] }: Lines): Entry[] {
  const lines = topics.get(user) ?? [];
  const writers = lines.flatMap(({ needs }) => needs).filter(({ access }) => access === 'write');
  const isShared = user !== undefined && new Set(writers.map(({ device }) => device)).size > 1;
  const head = {
    text:
      user === undefined ? '# CHECK: every client without a user name gets all of these.' : `user ${user}`,
    doubts: [
      hubs.includes(user) &&
        'CHECK: this user is taken for a hub, so its lines cover every device of a kind.',
      isShared && 'CHECK: several clients publish as this user, and each gets all of its lines.',
    ].filter((doubt) => doubt !== false),
  };
  const own = denies.filter((deny) => deny.user === user);
  return [
    head,
    ...own.map(({ filter, device }) => ({
      text: `topic deny ${filter}`,
      notes: [`Those of ${quoted(device.id)}`],
    })),
    ...block('topic', lines),
  ];
}

/** Each doubt is told once, where it first applies, with the other lines that it holds for. */
function written(sections: readonly (readonly Entry[])[]): string[] {
  const doubted = sections.flat().flatMap((entry) => (entry.doubts ?? []).map((doubt) => ({ doubt, entry })));
  const places = groupBy(doubted, ({ doubt }) => doubt);
  const told = (doubt: string, entry: Entry): string[] => {
    const [first, ...others] = places.get(doubt) ?? [];
    if (first?.entry !== entry) return [];
    if (others.length === 0) return [doubt];
    const named = others.slice(0, MAX_NAMED).map((other) => quoted(other.entry.text));
    const rest = others.length > MAX_NAMED ? ` and ${others.length - MAX_NAMED} more` : '';
    return [`${doubt} So too below: ${named.join(', ')}${rest}.`];
  };
  return sections
    .filter(({ length }) => length > 0)
    .map((entries) =>
      entries
        .flatMap((entry) => [
          ...[...(entry.notes ?? []), ...(entry.doubts ?? []).flatMap((doubt) => told(doubt, entry))].map(
            (note) => `# ${note}`,
          ),
          entry.text,
        ])
        .join('\n'),
    );
}

function unwritableNotes({ unwritable }: Lines): string[] {
  const notes = unwritable
    .slice(0, MAX_UNWRITABLE)
    .map(
      ({ device, access, filter }) =>
        `no line can let ${quoted(device.username ?? device.id)} ${access} ${quoted(filter)}.`,
    );
  const rest = unwritable.length - notes.length;
  return [...notes, ...(rest > 0 ? [`the same holds for ${rest} more.`] : [])].map(
    (note) => `# CHECK: ${note}`,
  );
}

function usersOf({ topics }: Lines): string[] {
  return [...topics.keys()].filter((user) => user !== undefined).sort();
}

export function aclText(
  usage: Usage,
  span: { readonly from?: string; readonly until?: string },
  isWide = false,
): string {
  const needs = needsOf([...usage.devices.values()]);
  const lines = isWide ? wideLines(needs) : linesFor(withVaryingLevels(needs), EXACT);
  const head = [
    `Suggested by mproxy from traffic between ${span.from ?? ''} and ${span.until ?? ''}.`,
    ...(isWide
      ? ['It allows that traffic and its like: each device has its own subtrees, and a hub those of all.']
      : [
          'It allows that traffic and little else, so what devices do only now and then may be missing.',
          'With --wide, fewer rules grant whole subtrees, so that like traffic of another day fits too.',
        ]),
    ...(lines.isLongForItsUsers
      ? [
          'A device whose user is not its name in its topics needs lines of its own. With that name as its user, a few patterns serve all.',
        ]
      : []),
    ...Object.entries(usage.leftOut).flatMap(([why, count]) =>
      count > 0 ? [`CHECK: left out are ${count} uses that ${LEFT_OUT[why as keyof typeof LEFT_OUT]}.`] : [],
    ),
  ].map((line) => `# ${line}`);
  const sections = [
    lines.topics.has(undefined) ? userBlock(undefined, lines) : [],
    block('pattern', lines.patterns),
    ...usersOf(lines).map((user) => userBlock(user, lines)),
  ];
  return `${[[...head, ...unwritableNotes(lines)].join('\n'), ...written(sections)].join('\n\n')}\n`;
}

/** The lines that an existing file lacks for these uses, and no more. */
export function missingLines(usage: Usage): string[] {
  const lines = linesFor(needsOf([...usage.devices.values()]), { ...EXACT, deservesPattern: () => false });
  const of = (user: string | undefined): string[] =>
    block('topic', lines.topics.get(user)).flatMap(({ text, notes = [] }) => [
      ...notes.map((note) => `# ${note}`),
      text,
    ]);
  return [
    ...unwritableNotes(lines),
    ...(lines.topics.has(undefined)
      ? ['# For clients without a user name, above the first user line:', ...of(undefined)]
      : []),
    ...usersOf(lines).flatMap((user) => [`user ${user}`, ...of(user)]),
  ];
}
