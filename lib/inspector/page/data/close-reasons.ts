import type { Closed } from '../../schema.js';
import { defectSummary } from '../../../record/summary.js';

/** `closed` is an end in good order, `lost` one with no goodbye and no known fault, and `failed` all else. */
export type Ending = 'closed' | 'lost' | 'failed';

export const ENDING_SIGNS: Record<Ending, string> = { closed: '○', lost: '△', failed: '✕' };

export function endingOf({ code, kind, defect }: Closed): Ending {
  if (defect) return 'failed';
  if (code === 'shutdown' || kind === 'by-operator') return 'closed';
  if (code === 'client-disconnected' && kind !== 'error-reported') return 'closed';
  return code === 'client-closed' ? 'lost' : 'failed';
}

/** Who closed it and why, and the defect that led to it. */
export function closeGist({ code, by, message, defect }: Closed): string {
  if (defect && code === 'malformed-packet')
    return `the ${by} sent a malformed packet: ${defectSummary(defect)}`;
  const cause = defect ? `; the likely cause: ${defectSummary(defect)}` : '';
  // The message for a close by the client or the broker names that side. A handler's may say anything.
  const isCloserNamed = by !== 'proxy' || code === 'shutdown' || code === 'internal-error';
  return `${isCloserNamed ? '' : 'by the proxy: '}${message}${cause}`;
}
