// What became of a message that the broker did send.

import { endingOf, isOverdue } from '../diagnose/close-cause.js';
import type { Connection } from '../../store/connection.js';
import { clientTopic, type HistoryEntry } from '../../store/history.js';
import type { Finding } from '../../schema.js';
import { nameOf, quoted, ruleOf, sentences, span } from '../wording.js';
import type { Scene } from './evidence.js';
import { described } from './sender-findings.js';
import type { Receipt } from './trace.js';

function stopped(
  { outcome, handler, reason = '', reasonKind }: HistoryEntry,
  to: string,
): Finding | undefined {
  const rule = ruleOf({ handler, reason });
  if (outcome === 'dropped')
    return { code: 'delivery-dropped', message: `The broker sent ${to}, but it was dropped by ${rule}.` };
  if (outcome !== 'denied') return undefined;
  if (reasonKind === 'too-large')
    return {
      code: 'too-large',
      message: `The broker sent ${to}, but it is above that client's Maximum Packet Size: ${reason}. Raise that, or send less.`,
    };
  return {
    code: 'delivery-denied',
    message: `The broker sent ${to}, but it was withheld by ${rule}. Let that client read the topic.`,
  };
}

/** Says so if it was a will or a retained message, which a sender does not expect to arrive now. */
export function provenance({ ago }: Scene, { message, isRetained }: Receipt): string | undefined {
  const { sender, isWill, time } = message;
  if (!sender) return isRetained ? 'It was the retained message, whose publish was not seen.' : undefined;
  if (isRetained)
    return `It was the retained ${isWill ? 'will' : 'message'} of ${nameOf(sender)}, published ${ago(time)}.`;
  return isWill ? `It was ${described(message)}.` : undefined;
}

function acknowledgement({ qos, ackMs }: HistoryEntry): string {
  if (qos === 0) return 'QoS 0 has no acknowledgement.';
  return ackMs === undefined
    ? 'It has not been acknowledged: look at the client.'
    : `It was acknowledged after ${span(ackMs)}.`;
}

function route({ ago }: Scene, entry: HistoryEntry): string {
  return `${quoted(clientTopic(entry))} to ${nameOf(entry.origin)} ${ago(entry.time)}`;
}

/** The connection that a delivery went into, if that fell silent, so that the client may have been gone already. */
export function deadEnd({ recorder, now }: Scene, { origin, time }: HistoryEntry): Connection | undefined {
  const connection = recorder.connections.find(origin.connection);
  if (!connection || connection.lastUplinkAt >= time) return undefined;
  const code = endingOf(connection)?.code;
  const isDead = code ? code === 'keepalive-missed' || code === 'taken-over' : isOverdue(connection, now);
  return isDead ? connection : undefined;
}

export function ofReceipt(scene: Scene, receipt: Receipt): Finding {
  const { entry, message, isRetained } = receipt;
  const to = route(scene, entry);
  const isTimed = message.sender && !message.isWill && !isRetained;
  const delay = isTimed ? `, ${span(entry.time - message.time)} after it was published` : '';
  const text = sentences(
    `The broker delivered ${to}${delay}.`,
    provenance(scene, receipt),
    acknowledgement(entry),
    deadEnd(scene, entry) &&
      'The client has not been heard on that connection since, so it may have been asleep or cut off, and not got it.',
  );
  return stopped(entry, to) ?? { code: 'delivered', message: text };
}

export function ofGenerated(scene: Scene, entry: HistoryEntry): Finding {
  return {
    code: 'delivered',
    message: `The proxy itself delivered ${route(scene, entry)}: ${entry.reason ?? ''}.`,
  };
}
