import { isShortened } from '../record/kept-packet.js';
import { Throttle } from '../../support/throttle.js';
import type { Backlog } from '../record/backlog.js';
import type { Exchange } from '../record/exchanges.js';
import type { Entry, Origin } from '../record/history.js';
import type { Diagnoses } from './diagnoses.js';
import { isSuspect, jsonFault } from './json-fault.js';

export const ACK_PATIENCE = 30_000;
const PARSES_PER_SECOND = 200;

/** The diagnoses that come from single messages. */
export class MessageChecks {
  /** A failing parse is slow, and a whole fleet may share one faulty firmware. */
  private readonly parses = new Throttle(PARSES_PER_SECOND, 1000);

  constructor(
    private readonly diagnoses: Diagnoses,
    private readonly backlog: Backlog,
  ) {}

  published({ origin, topic }: Entry, publish: Buffer, payloadStart: number): void {
    if (!isSuspect(publish, payloadStart) || isShortened(publish) || !this.parses.allows()) return;
    this.backlog.add(publish.length, () => {
      this.checkJson(origin, topic, publish.subarray(payloadStart));
    });
  }

  private checkJson(origin: Origin, topic: string | undefined, payload: Buffer): void {
    const fault = jsonFault(payload);
    if (!fault) return;
    const message =
      fault === 'json-cut-short'
        ? `A JSON payload breaks off after ${payload.length} bytes.`
        : `The last of a JSON payload's ${payload.length} bytes is a NUL, as at the end of a C string.`;
    this.diagnoses.report(fault, origin, message, topic);
  }

  overdue(origin: Origin, { direction, awaits }: Exchange, topic: string | undefined): void {
    const [sender, receiver] = direction === 'uplink' ? ['client', 'broker'] : ['broker', 'client'];
    const debtor = awaits === 'pubrel' ? sender : receiver;
    const message = `A QoS ${awaits === 'puback' ? 1 : 2} message from the ${sender} has waited ${ACK_PATIENCE / 1000} s for the ${debtor}'s ${awaits.toUpperCase()}.`;
    this.diagnoses.report('unacknowledged', origin, message, topic);
  }
}
