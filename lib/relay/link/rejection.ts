// The packet for which the proxy ends a connection.

import { CloseError, type CloseCode, type Side } from '../../hooks/close-reason.js';
import { typeOf, WireError } from '../../wire/frame.js';
import { FramingError } from '../../wire/framer.js';
import type { DefectWatch, WatchedLink } from './defect-watch.js';

interface RejectingLink extends WatchedLink {
  readonly sender: Side;
  readonly defects: DefectWatch | undefined;
}

const ABOUT_A_PACKET: readonly CloseCode[] = ['protocol-error', 'unsupported-version', 'packet-too-large'];

/** Has the packet recorded, if it is the cause of what its routing threw. Returns the error to close with. */
export function reject(link: RejectingLink, error: unknown): unknown {
  const { sender, packet, defects } = link;
  if (error instanceof WireError) {
    const isUnframed = error instanceof FramingError;
    const message = `the ${sender} sent a malformed ${isUnframed ? 'packet' : typeOf(packet).toUpperCase()}: ${error.message}`;
    defects?.rejected(link, isUnframed ? error.header : packet, {
      reason: message,
      kind: 'malformed-packet',
    });
    return new CloseError('malformed-packet', sender, message);
  }
  if (error instanceof CloseError && error.reason.by === sender && ABOUT_A_PACKET.includes(error.reason.code))
    defects?.rejected(link, error.reason.code === 'packet-too-large' ? packet.unfinished : packet, {
      reason: error.message,
      kind: error.reason.code,
    });
  return error;
}
