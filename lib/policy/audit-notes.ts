// Keeps an audit's objections on the client until the relay moves them to the packet's event. A direction has one
// packet with its gates at a time, so the action is enough to tell which packet an objection is about.

import type { AuditedClient } from '../hooks/built-in-access.js';
import { type AuditedAction, AuditNote } from '../packets/audit-note.js';

/** The note on the packet that is at the gates for this action. */
export function noteAtGates(client: AuditedClient, action: AuditedAction): AuditNote {
  const notes = (client.auditNotes ??= {});
  const key = action === 'accept' || action === 'will' ? 'connect' : action;
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- only this function stores notes, and the relay knows just their interface
  return (notes[key] ??= new AuditNote()) as AuditNote;
}
