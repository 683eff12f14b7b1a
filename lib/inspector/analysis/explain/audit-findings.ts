import { type Objection, objectionsIn } from '../../../packets/audit-note.js';
import type { HistoryEntry } from '../../store/history.js';
import type { Finding } from '../../schema.js';
import { nameOf, quoted, ruleOf } from '../wording.js';
import type { Scene } from './evidence.js';

const MAX_FINDINGS = 2;
const MAX_ENTRIES = 20;

const DEEDS: Record<Objection['action'], string> = {
  accept: 'the connection of',
  connect: 'the login of',
  will: 'the will of',
  publish: 'a publish by',
  deliver: 'a delivery to',
  subscribe: 'a subscription of',
  unsubscribe: 'an UNSUBSCRIBE of',
};

/** The last of what an audit would have denied, among what is `isMeant`. */
export async function wouldDeny(
  { recorder, ago }: Scene,
  isMeant: (entry: HistoryEntry, objection: Objection) => boolean,
): Promise<Finding[]> {
  const meant = (entry: HistoryEntry): Objection[] =>
    objectionsIn(entry.wouldDeny).filter((one) => isMeant(entry, one));
  const entries = await recorder.history.search(
    (entry) => entry.wouldDeny !== undefined && meant(entry).length > 0,
    MAX_ENTRIES,
  );
  const latest = new Map<string, Finding>();
  for (const entry of entries.reverse())
    for (const objection of meant(entry)) {
      const { action, topic } = objection;
      const deed = `${DEEDS[action]} ${nameOf(entry.origin)}${topic === undefined ? '' : ` on ${quoted(topic)}`}`;
      const message = `An audit let it pass, but ${deed}, ${ago(entry.time)}, would be denied by ${ruleOf(objection)}.`;
      if (!latest.has(deed)) latest.set(deed, { code: 'would-deny', message });
    }
  return [...latest.values()].slice(0, MAX_FINDINGS);
}
