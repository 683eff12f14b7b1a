import type { Closed, Finding } from '../../schema.js';
import { defectSummary } from '../../../record/summary.js';

/**
 * `closed` is an orderly close. `lost` means that the client left with no DISCONNECT and no known cause. `failed`
 * is any other.
 */
export type CloseStatus = 'closed' | 'lost' | 'failed';

export const CLOSE_SYMBOLS: Record<CloseStatus, string> = { closed: '○', lost: '△', failed: '✕' };

export function closeStatusOf({ code, kind, defect }: Closed): CloseStatus {
  if (defect) return 'failed';
  if (code === 'shutdown' || kind === 'by-operator') return 'closed';
  if (code === 'client-disconnected' && kind !== 'error-reported') return 'closed';
  return code === 'client-closed' ? 'lost' : 'failed';
}

/** Says who closed the connection and why, including any defect or other cause that explains it. */
export function describeClose({ code, by, message, defect }: Closed, finding?: Finding): string {
  if (defect && code === 'malformed-packet')
    return `the ${by} sent a malformed packet: ${defectSummary(defect)}`;
  const cause = defect
    ? `; the likely cause: ${defectSummary(defect)}`
    : finding
      ? `; ${finding.certainty}: ${finding.message}`
      : '';
  // The message already names the client or the broker if either closed it. A handler's message may not mention the
  // proxy.
  const isCloserNamed = by !== 'proxy' || code === 'shutdown' || code === 'internal-error';
  return `${isCloserNamed ? '' : 'by the proxy: '}${message}${cause}`;
}
