import { Quota } from '../../../support/quota.js';
import type { PendingRequest } from '../../store/ack-tracker.js';
import type { HistoryEntry, PacketOrigin } from '../../store/history.js';
import { isShortened } from '../../store/stored-packet.js';
import type { Diagnoses } from './diagnoses.js';
import { type JsonFault, jsonFault } from './json-fault.js';

/** How long a message may wait for its acknowledgement before that is reported. */
export const ACK_PATIENCE = 30_000;
const REPORTS_PER_SECOND = 200;

function describeJsonFault({ code, offset }: JsonFault, payload: Buffer): string {
  const size = payload.length;
  if (code === 'json-cut-short') return `A JSON payload is cut short after ${size} bytes.`;
  if (code === 'json-ends-in-nul')
    return `The last of a JSON payload's ${size} bytes is a NUL, as at the end of a C string.`;
  // Diagnoses are logged and payloads may hold secrets, so only a well-known word or a punctuation mark is
  // quoted.
  const [token] = /^(?:-?(?:nan|inf(?:inity)?|ovf|none|true|false|null|undefined)\b|[^\w\s])/i.exec(
    payload.toString('latin1', offset, offset + 12),
  ) ?? [''];
  return `A payload does not parse as JSON, from byte ${offset + 1} of ${size}${token && `, where it has ${token}`}.`;
}

/** Raises the diagnoses about single messages: invalid JSON and missing acknowledgements. */
export class MessageChecks {
  /** Reports are rate-limited, because a whole fleet may run the same faulty firmware. */
  private readonly reports = new Quota(REPORTS_PER_SECOND, 1000);

  constructor(private readonly diagnoses: Diagnoses) {}

  published({ origin, topic }: HistoryEntry, publish: Buffer, payloadStart: number): void {
    const fault = jsonFault(publish, payloadStart);
    if (!fault || isShortened(publish) || !this.reports.allows()) return;
    this.diagnoses.report(fault.code, origin, describeJsonFault(fault, publish.subarray(payloadStart)), {
      topic,
    });
  }

  overdue(
    origin: PacketOrigin,
    { direction, awaits, wasAckDropped }: PendingRequest,
    topic: string | undefined,
  ): void {
    const [sender, receiver] = direction === 'uplink' ? ['client', 'broker'] : ['broker', 'client'];
    const expectedFrom = awaits === 'pubrel' ? sender : receiver;
    const message = `A QoS ${awaits === 'puback' ? 1 : 2} message from the ${sender} has waited ${ACK_PATIENCE / 1000} s for the ${expectedFrom}'s ${awaits.toUpperCase()}${wasAckDropped ? ', which the proxy dropped' : ''}.`;
    const advice = wasAckDropped ? 'Look for a simulated fault, or a handler that drops packets.' : undefined;
    this.diagnoses.report('unacknowledged', origin, message, { topic, advice });
  }
}
