// A packet's record as people and their scripts see it. The page imports this, so nothing here may need Node.

import type { Defect, ProtocolVersion } from '../api.js';
import { type Objection, objectionsIn, type WouldDeny } from '../packets/audit-note.js';
import type { PayloadPreview } from '../support/payload-preview.js';
import type { PacketRecord } from './packet-record.js';

export interface Payload extends PayloadPreview {
  /** Of the whole payload, in bytes. */
  readonly size: number;
  /** Whether the preview holds only its start. */
  readonly shortened: boolean;
  /** What it says, as the start of one line of JSON, if it is in a format other than JSON and text. */
  readonly decoded?: { readonly format: string; readonly preview: string };
}

/** A packet as the inspector's API and `tail --json` give it. docs/inspector.md promises these names. */
export interface PacketSummary extends Omit<PacketRecord, 'defect'> {
  readonly id: number;
  /** ISO 8601, in UTC. */
  readonly time: string;
  readonly connection: number;
  readonly clientId: string;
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
  /** On a request once it is answered, and on its answers. */
  readonly ackMs?: number;
  /** The `id` of the request that this packet answers. */
  readonly acknowledges?: number;
}

export function objectionGist({ action, topic = '', handler, reason }: Objection): string {
  const part = action === 'will' ? `will ${topic}` : action === 'subscribe' ? `filter ${topic}` : '';
  return `${handler ?? 'a check'} would deny${part && ` the ${part}`}: ${reason}`;
}

export function wouldDenyGist(wouldDeny: WouldDeny): string {
  return objectionsIn(wouldDeny).map(objectionGist).join('; ');
}

export function defectGist({ message, clause }: Defect): string {
  return `${message} [${clause}]`;
}

/** Who stopped or changed a packet, and why. Of a malformed one, its defect says that better. */
export function reasonGist({ reason, reasonKind, handler, defect }: PacketSummary): string | undefined {
  if (reason === undefined || (defect && reasonKind === 'malformed-packet')) return undefined;
  return handler === undefined ? reason : `${handler}: ${reason}`;
}
