import { styleText } from 'node:util';
import { isStopped } from '../../packets/names.js';
import { shortened } from '../../support/detached.js';
import { MAX_LOGGED_TEXT } from '../../support/log-fields.js';
import { localTime } from '../../support/times.js';
import { printable } from '../../support/printable.js';
import type { PacketSummary, Payload } from '../schema.js';
import { defectSummary, reasonSummary, wouldDenySummary } from '../../record/summary.js';
import { describeConnect, hasNoSubscribers, hasFailureCode } from '../vocabulary.js';

type Style = Parameters<typeof styleText>[0];

const HEADINGS = { uplink: new Map<string, string>(), downlink: new Map<string, string>() };

/** The arrow and the packet type. They are cached, because non-ASCII text is slow to escape and to pad. */
function headingOf({ direction, type }: PacketSummary): string {
  const isUplink = direction === 'uplink';
  const cache = isUplink ? HEADINGS.uplink : HEADINGS.downlink;
  let heading = cache.get(type);
  if (!heading)
    cache.set(type, (heading = printable(`${isUplink ? '→' : '←'} ${type.toUpperCase()}`).padEnd(13)));
  return heading;
}

function payloadText({ format, preview, shortened: isCut, decoded }: Payload): string {
  if (decoded) return `${decoded.format} ${decoded.preview}`;
  return `${format === 'hex' ? '0x' : ''}${preview}${isCut ? '…' : ''}`;
}

/** A packet as one line for a terminal, with the local time. */
export function packetLine(packet: PacketSummary, hasColour: boolean): string {
  const { time, connection, clientId, outcome, topic, topicAfter, payload } = packet;
  const parts: string[] = [];
  const add = (text: string, style?: Style): void => {
    parts.push(hasColour && style ? styleText(style, text, { validateStream: false }) : text);
  };
  const column = (text: string | false | undefined, style?: Style): void => {
    if (text) add(printable(shortened(text, MAX_LOGGED_TEXT)), style);
  };
  column(localTime(time), 'gray');
  column(`#${connection}`.padEnd(4));
  add(printable(shortened(clientId, MAX_LOGGED_TEXT)).padEnd(16), 'magenta');
  add(headingOf(packet), 'bold');
  column(outcome.padEnd(9), isStopped(outcome) ? 'red' : outcome === 'rewritten' ? 'yellow' : 'gray');
  column(topic ?? packet.filters?.join(' '), 'cyan');
  column(topicAfter !== undefined && `⇒ ${topicAfter}`, 'cyan');
  column(Boolean(packet.qos) && `qos=${packet.qos ?? 0}`, 'gray');
  column(packet.packetId !== undefined && `id=${packet.packetId}`, 'gray');
  column(packet.retain && 'retain', 'gray');
  column(packet.dup && 'dup', 'gray');
  const shownPayload = payload && payloadText(payload);
  if (shownPayload) add(printable(shownPayload));
  column(packet.connect && describeConnect(packet.connect));
  column(
    packet.reasonCodes?.join(', '),
    hasFailureCode(packet) ? 'red' : hasNoSubscribers(packet) ? 'yellow' : undefined,
  );
  column(packet.acknowledges !== undefined && `after ${packet.ackMs ?? 0} ms`, 'gray');
  const reason = reasonSummary(packet);
  column(reason && `(${reason})`, outcome === 'generated' ? 'gray' : 'red');
  column(!reason && packet.rewrittenBy && `(by ${packet.rewrittenBy})`, 'gray');
  column(packet.wouldDeny && `(${wouldDenySummary(packet.wouldDeny)})`, 'yellow');
  column(packet.defect && `(defect: ${defectSummary(packet.defect)})`, 'red');
  return parts.join(' ').trimEnd();
}
