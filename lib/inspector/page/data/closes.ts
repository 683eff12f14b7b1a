import type { Closed } from '../../schema.js';
import { defectGist, DISCONNECTED_HERE } from '../../vocabulary.js';

/** `closed` is an end in good order, `lost` one with no goodbye and no known fault, and `failed` all else. */
export type Ending = 'closed' | 'lost' | 'failed';

export const ENDING_SIGNS: Record<Ending, string> = { closed: '○', lost: '△', failed: '✕' };

const GOODBYE = /DISCONNECT(?:: disconnect with will message)?$/;

export function endingOf({ code, message, defect }: Closed): Ending {
  if (defect) return 'failed';
  if (code === 'shutdown' || message === DISCONNECTED_HERE) return 'closed';
  if (code === 'client-disconnected' && GOODBYE.test(message)) return 'closed';
  return code === 'client-closed' ? 'lost' : 'failed';
}

/** Who closed it and why, and the defect that led to it. */
export function closeGist({ code, by, message, defect }: Closed): string {
  if (defect && code === 'malformed-packet')
    return `the ${by} sent a malformed packet: ${defectGist(defect)}`;
  const cause = defect ? `; the likely cause: ${defectGist(defect)}` : '';
  return `${message.startsWith(`the ${by}`) ? '' : `by the ${by}: `}${message}${cause}`;
}
