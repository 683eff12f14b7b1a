// The form of a packet's record that users and their scripts see. The inspector page imports this file, so it must
// not depend on Node.

import type { Defect, ProtocolVersion } from '../api.js';
import { type Objection, objectionsIn, type WouldDeny } from '../packets/audit-note.js';
import type { PayloadPreview } from '../support/payload-preview.js';
import type { PacketRecord } from './packet-record.js';

export interface Payload extends PayloadPreview {
  /** The size of the whole payload, in bytes. */
  readonly size: number;
  /** Whether the preview holds only the start of the payload. */
  readonly shortened: boolean;
  /** For a format other than JSON or text: the start of the decoded payload, as one line of JSON. */
  readonly decoded?: { readonly format: string; readonly preview: string };
}

/** A packet as the inspector's API and `tail --json` return it. These field names are public; see docs/inspector.md. */
export interface PacketSummary extends Omit<PacketRecord, 'defect'> {
  readonly id: number;
  /** ISO 8601, in UTC. */
  readonly time: string;
  readonly connection: number;
  readonly clientId: string;
  readonly username?: string;
  readonly retain?: true;
  readonly dup?: true;
  readonly payload?: Payload;
  readonly filters?: readonly string[];
  readonly connect?: {
    readonly protocolVersion: ProtocolVersion;
    readonly username?: string;
    readonly willTopic?: string;
  };
  readonly defect?: Defect;
  /** Milliseconds from a request to its acknowledgement. Set on both, once the acknowledgement has arrived. */
  readonly ackMs?: number;
  /** The `id` of the request that this packet answers. */
  readonly acknowledges?: number;
}

export function objectionSummary({ action, topic = '', handler, reason }: Objection): string {
  const part = action === 'will' ? `will ${topic}` : action === 'subscribe' ? `filter ${topic}` : '';
  return `${handler ?? 'a check'} would deny${part && ` the ${part}`}: ${reason}`;
}

export function wouldDenySummary(wouldDeny: WouldDeny): string {
  return objectionsIn(wouldDeny).map(objectionSummary).join('; ');
}

export function defectSummary({ message, clause }: Defect): string {
  return `${message} [${clause}]`;
}

/**
 * Which handler stopped or changed a packet, and why. Undefined for a malformed packet, whose defect explains it
 * better.
 */
export function reasonSummary({ reason, reasonKind, handler, defect }: PacketSummary): string | undefined {
  if (reason === undefined || (defect && reasonKind === 'malformed-packet')) return undefined;
  return handler === undefined ? reason : `${handler}: ${reason}`;
}
