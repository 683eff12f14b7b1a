// Formats the suggested ACL file. Text from devices is quoted when it appears in a comment, and appears in a rule
// only if `linesFor` found it safe.

import { printable } from '../../support/printable.js';
import { EXACT, hasInnerPlaceholder, type Line, type Lines, linesFor } from './lines.js';
import { groupBy, type Need, needsOf, sum, withVaryingLevels } from './needs.js';
import { KINDS, type Usage } from './usage.js';
import { wideLines } from './wide/wide-lines.js';

/** The most clients or lines that one comment names as examples. */
const MAX_NAMED = 3;
/** The most uses that are listed as impossible to express in the ACL file's syntax. The rest are only counted. */
const MAX_UNWRITABLE = 20;
const SINGULAR = {
  publishes: 'publish',
  wills: 'will',
  subscriptions: 'subscription',
  deliveries: 'delivery',
};

const LEFT_OUT: Record<keyof Usage['leftOut'], string> = {
  denied: 'were denied by the proxy or refused by the broker',
  unknown: 'came from connections whose CONNECT is not in the capture. Record while those clients connect',
  illegal: 'had no legal topic',
};

function quoted(text: string): string {
  return printable(JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text));
}

/** Describes the traffic that justifies a line, for the comment above it. */
function evidence(needs: readonly Need[]): string {
  const counts = sum(needs.map((need) => need.counts));
  const uses = KINDS.filter((kind) => counts[kind] > 0).map(
    (kind) => `${counts[kind]} ${counts[kind] === 1 ? SINGULAR[kind] : kind}`,
  );
  const ids = [...new Set(needs.map(({ device }) => device.id))];
  const examples = ids.slice(0, MAX_NAMED).map(quoted).join(', ');
  return `${uses.join(', ')}; ${ids.length > MAX_NAMED ? `${ids.length} clients, such as ${examples}` : examples}`;
}

function warningsFor(keyword: string, filter: string, needs: readonly Need[]): string[] {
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
    isPattern && !filter.includes('%') && 'CHECK: several users use this, so it is granted to every client.',
    /^\+\/[^+#]/.test(filter) && 'CHECK: a + at the start also covers trees that are not in the capture.',
    reads.length > 0 &&
      reads.every(({ counts }) => counts.subscriptions === 0) &&
      'CHECK: its SUBSCRIBE is not in the capture, and may need a wider filter.',
  ].filter((warning) => warning !== false);
}

/** A line of the file, with the comments that go above it. */
interface AclEntry {
  readonly text: string;
  readonly notes?: readonly string[];
  readonly warnings?: readonly string[];
}

function entriesFor(keyword: 'topic' | 'pattern', lines: readonly Line[] = []): AclEntry[] {
  return [...groupBy(lines, ({ filter }) => filter)]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([filter, sameFilter]) => {
      const needs = sameFilter.flatMap((line) => line.needs);
      const access = sameFilter.length > 1 ? 'readwrite' : (sameFilter[0]?.access ?? '');
      const distinctValues = needs.reduce((most, need) => Math.max(most, need.distinctValues ?? 0), 0);
      const varied = distinctValues > 0 ? `; the + is for up to ${distinctValues} values of one client` : '';
      return {
        text: `${keyword} ${access} ${filter}`,
        notes: [evidence(needs) + varied],
        warnings: warningsFor(keyword, filter, needs),
      };
    });
}

function userBlock(user: string | undefined, { topics, denies = [], hubs = [] }: Lines): AclEntry[] {
  const lines = topics.get(user) ?? [];
  const writers = lines.flatMap(({ needs }) => needs).filter(({ access }) => access === 'write');
  const isShared = user !== undefined && new Set(writers.map(({ device }) => device)).size > 1;
  const head = {
    text:
      user === undefined ? '# CHECK: every client without a user name gets all of these.' : `user ${user}`,
    warnings: [
      hubs.includes(user) && 'CHECK: this user looks like a hub, so its lines cover all similar devices.',
      isShared && 'CHECK: several clients publish as this user, and each gets all of its lines.',
    ].filter((warning) => warning !== false),
  };
  const userDenies = denies.filter((deny) => deny.user === user);
  return [
    head,
    ...userDenies.map(({ filter, device }) => ({
      text: `topic deny ${filter}`,
      notes: [`These topics belong to ${quoted(device.id)}`],
    })),
    ...entriesFor('topic', lines),
  ];
}

/** Prints each warning once, above the first line that it applies to, and lists the other lines there. */
function formatSections(sections: readonly (readonly AclEntry[])[]): string[] {
  const allWarnings = sections
    .flat()
    .flatMap((entry) => (entry.warnings ?? []).map((warning) => ({ warning, entry })));
  const entriesByWarning = groupBy(allWarnings, ({ warning }) => warning);
  const warningLines = (warning: string, entry: AclEntry): string[] => {
    const [first, ...others] = entriesByWarning.get(warning) ?? [];
    if (first?.entry !== entry) return [];
    if (others.length === 0) return [warning];
    const examples = others.slice(0, MAX_NAMED).map((later) => quoted(later.entry.text));
    const omitted = others.length > MAX_NAMED ? ` and ${others.length - MAX_NAMED} more` : '';
    return [`${warning} This also applies to: ${examples.join(', ')}${omitted}.`];
  };
  return sections
    .filter(({ length }) => length > 0)
    .map((entries) =>
      entries
        .flatMap((entry) => [
          ...[
            ...(entry.notes ?? []),
            ...(entry.warnings ?? []).flatMap((warning) => warningLines(warning, entry)),
          ].map((note) => `# ${note}`),
          entry.text,
        ])
        .join('\n'),
    );
}

/** Comments on the uses that the file's syntax cannot express. "Unwritable" does not refer to write access. */
function unwritableNotes({ unwritable }: Lines): string[] {
  const notes = unwritable
    .slice(0, MAX_UNWRITABLE)
    .map(
      ({ device, access, filter }) =>
        `no line can let ${quoted(device.username ?? device.id)} ${access} ${quoted(filter)}.`,
    );
  const omitted = unwritable.length - notes.length;
  return [...notes, ...(omitted > 0 ? [`the same holds for ${omitted} more.`] : [])].map(
    (note) => `# CHECK: ${note}`,
  );
}

function usersOf({ topics }: Lines): string[] {
  return [...topics.keys()].filter((user) => user !== undefined).sort();
}

/** The whole ACL file. `span` is the time that the capture covers, and `isWide` is the `--wide` flag. */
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
      ? [
          'It allows that traffic and similar traffic: each device gets its own subtrees, and a hub gets those of all devices.',
        ]
      : [
          'It allows that traffic and little else, so what devices do only now and then may be missing.',
          'With --wide, a few rules grant whole subtrees, so that similar traffic on another day is allowed too.',
        ]),
    ...(lines.suggestsRenamingUsers
      ? [
          'Some devices need their own lines because their user name differs from the name in their topics. If the two were the same, a few patterns would cover them all.',
        ]
      : []),
    ...Object.entries(usage.leftOut).flatMap(([why, count]) =>
      count > 0
        ? [`CHECK: ${count} uses are left out because they ${LEFT_OUT[why as keyof typeof LEFT_OUT]}.`]
        : [],
    ),
  ].map((line) => `# ${line}`);
  const sections = [
    lines.topics.has(undefined) ? userBlock(undefined, lines) : [],
    entriesFor('pattern', lines.patterns),
    ...usersOf(lines).map((user) => userBlock(user, lines)),
  ];
  return `${[[...head, ...unwritableNotes(lines)].join('\n'), ...formatSections(sections)].join('\n\n')}\n`;
}

/** The exact `topic` lines to add to an existing ACL file so that it allows these uses. */
export function missingLines(usage: Usage): string[] {
  const lines = linesFor(needsOf([...usage.devices.values()]), { ...EXACT, deservesPattern: () => false });
  const linesOfUser = (user: string | undefined): string[] =>
    entriesFor('topic', lines.topics.get(user)).flatMap(({ text, notes = [] }) => [
      ...notes.map((note) => `# ${note}`),
      text,
    ]);
  return [
    ...unwritableNotes(lines),
    ...(lines.topics.has(undefined)
      ? ['# For clients without a user name, above the first user line:', ...linesOfUser(undefined)]
      : []),
    ...usersOf(lines).flatMap((user) => [`user ${user}`, ...linesOfUser(user)]),
  ];
}
