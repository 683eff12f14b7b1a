// Findings about what a check in audit mode let through, but would deny if it were enforced.

import { type Objection, objectionsIn } from '../../../packets/audit-note.js';
import type { HistoryEntry } from '../../store/history.js';
import type { Finding } from '../../schema.js';
import { observed } from '../certainty.js';
import { nameOf, quoted, describeRule } from '../wording.js';
import type { QueryContext } from './evidence.js';

const MAX_FINDINGS = 2;
const MAX_ENTRIES = 20;

const ACTION_PHRASES: Record<Objection['action'], string> = {
  accept: 'the connection of',
  connect: 'the login of',
  will: 'the will of',
  publish: 'a publish by',
  deliver: 'a delivery to',
  subscribe: 'a subscription of',
  unsubscribe: 'an UNSUBSCRIBE of',
};

/** Returns the most recent audit objections that `isRelevant` accepts, one for each action, client and topic. */
export async function auditFindings(
  { recorder, ago }: QueryContext,
  isRelevant: (entry: HistoryEntry, objection: Objection) => boolean,
): Promise<Finding[]> {
  const relevantObjections = (entry: HistoryEntry): Objection[] =>
    objectionsIn(entry.wouldDeny).filter((candidate) => isRelevant(entry, candidate));
  const entries = await recorder.history.search(
    (entry) => entry.wouldDeny !== undefined && relevantObjections(entry).length > 0,
    MAX_ENTRIES,
  );
  const latest = new Map<string, Finding>();
  for (const entry of entries.reverse())
    for (const objection of relevantObjections(entry)) {
      const { action, topic } = objection;
      const subject = `${ACTION_PHRASES[action]} ${nameOf(entry.origin)}${topic === undefined ? '' : ` on ${quoted(topic)}`}`;
      const message = `Audit mode allowed it, but ${subject}, ${ago(entry.time)}, would be denied by ${describeRule(objection)}.`;
      if (!latest.has(subject)) latest.set(subject, observed('would-deny', message));
    }
  return [...latest.values()].slice(0, MAX_FINDINGS);
}
