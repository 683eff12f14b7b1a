// Carries an audit's objections from a packet's gates to the observers that record the packet. A direction has one
// packet with its gates at a time, so the action is enough to tell which packet an objection is about.

import type { Client, PacketEvent } from '../api.js';
import {
  atMost,
  type AuditedAction,
  AuditNote,
  objectionsIn,
  type WouldDeny,
} from '../packets/audit-note.js';
import { existingPolicyOf, policyOf } from './client-state.js';

/** How long observers wait for a back end's verdict on a packet, in milliseconds. */
const PATIENCE = 1000;

type NotedEvent = Pick<PacketEvent, 'direction' | 'type' | 'outcome'> & { auditNote?: AuditNote };

/** The note on the packet that is at the gates for this action. */
export function noteAtGates(client: Client, action: AuditedAction): AuditNote {
  const notes = (policyOf(client).auditNotes ??= {});
  return (notes[action === 'accept' || action === 'will' ? 'connect' : action] ??= new AuditNote());
}

/** For observers of `packet`, which must ask about every packet: the first to ask moves the note to the event. */
export function auditNoteOn(client: Pick<Client, 'state'>, event: NotedEvent): AuditNote | undefined {
  const notes = existingPolicyOf(client)?.auditNotes;
  if (!notes || event.auditNote || event.outcome === 'generated') return event.auditNote;
  const action = (
    event.type === 'publish' && event.direction === 'downlink' ? 'deliver' : event.type
  ) as AuditedAction;
  const note = notes[action];
  if (!note) return undefined;
  event.auditNote = note;
  notes[action] = undefined;
  note.settled = note.answered && atMost(PATIENCE, note.answered);
  return note;
}

/** For a packet that was read from a capture. */
export function restoreAuditNote(event: NotedEvent, wouldDeny: WouldDeny): void {
  const note = (event.auditNote = new AuditNote());
  for (const objection of objectionsIn(wouldDeny)) note.add(objection);
}
