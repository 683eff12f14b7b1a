// Names and short descriptions shared by the API, the page and the commands. The page imports this, so it must not
// use Node.

import { OUTCOMES } from '../packets/names.js';
import type { Span } from '../support/time-range.js';
import type { CaptureSummary, Finding, PacketSummary } from './schema.js';

export const VERSION_NAMES = { 3: '3.1', 4: '3.1.1', 5: '5' } as const;

/** The query parameters that choose packets. */
export const FILTER_NAMES = [
  'client',
  'clientPart',
  'user',
  'connection',
  'topic',
  'topicPart',
  'type',
  'direction',
  'outcome',
  'hide',
  'q',
  'from',
  'until',
  'to',
] as const;

/**
 * The values of the `outcome` filter. `would-deny` and `defect` are not outcomes: a packet can have them besides
 * its own.
 */
export const OUTCOME_CHOICES = [...OUTCOMES, 'would-deny', 'defect'] as const;

export function spanOf(capture: CaptureSummary | undefined): Span | undefined {
  const { from, until } = capture ?? {};
  return from && until ? { start: Date.parse(from), end: Date.parse(until) } : undefined;
}

export function describeConnect({
  protocolVersion,
  username,
  willTopic,
}: NonNullable<PacketSummary['connect']>): string {
  const parts = [
    `MQTT ${VERSION_NAMES[protocolVersion]}`,
    username ? `user ${username}` : 'anonymous',
    willTopic && `will on ${willTopic}`,
  ];
  return parts.filter(Boolean).join(', ');
}

const HARMLESS_CODE = /^(?:success|granted |no |disconnect with will|continue auth|re-auth)/;

/** Whether any of a packet's reason codes reports a failure. */
export function hasFailureCode({
  reasonCodes,
}: {
  readonly reasonCodes?: readonly string[] | undefined;
}): boolean {
  return reasonCodes?.some((name) => !HARMLESS_CODE.test(name)) ?? false;
}

/** Whether the broker reported that the message had no subscribers. */
export function hasNoSubscribers({ reasonCodes }: PacketSummary): boolean {
  return reasonCodes?.includes('no matching subscribers') ?? false;
}

/** Says which part of a capture the history holds. Returns undefined if it holds all of it. */
export function describeShownPart({ packets: total, shown }: CaptureSummary): string | undefined {
  if (!shown) return undefined;
  const { packets, matching, from, until } = shown;
  const span = from === undefined ? '' : `, from ${from} until ${until ?? ''}`;
  if (packets === matching) return `the filters choose ${packets} of its ${total} packets${span}`;
  return `only the last ${packets} of ${matching} packets fit in the history${span}. Choose others with --until or another filter, or raise MPROXY_INSPECTOR_BUFFER`;
}

/** Says what a `likely` finding takes for granted. Returns undefined for any other finding. */
export function describeAssumptions({ assumes = [] }: Pick<Finding, 'assumes'>): string | undefined {
  return assumes.length > 0 ? `It assumes that ${assumes.join(', and that ')}.` : undefined;
}
