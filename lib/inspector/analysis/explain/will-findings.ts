// Findings about why a will was not sent.

import { hasSamePayload } from '../model/message.js';
import type { Will, WillState } from '../model/broker-connection.js';
import type { Connection } from '../../store/connection.js';
import type { Finding } from '../../schema.js';
import { assuming, observed } from '../certainty.js';
import { nameOf, quoted, formatDuration } from '../wording.js';
import type { Device } from './devices.js';
import type { Evidence } from './evidence.js';

const CAUSES: Partial<Record<WillState, (will: Will, when: string) => string>> = {
  denied: (_, when) => `was taken out of its CONNECT ${when}, since a rule denies that topic. Allow it.`,
  discarded: (_, when) =>
    `was discarded ${when}, since the client sent DISCONNECT. A will is sent only when a connection is lost, so publish the message before leaving.`,
  delayed: ({ delay }, when) =>
    `waits for its Will Delay Interval of ${formatDuration(delay)}, or the end of its session. The client was lost ${when}.`,
  cancelled: ({ delay }, when) =>
    `was cancelled ${when}, since the client was back within its Will Delay Interval of ${formatDuration(delay)}.`,
  doubtful: (_, when) =>
    `was not seen when a new connection took its place, ${when}. Brokers differ on whether they send it then.`,
};

/** Returns the wills on the topic, starting with the one whose state changed last. */
function willsOn({ topic, asked, prefix }: Evidence, devices: readonly Device[]): [Connection, Will][] {
  return devices
    .flatMap((device) =>
      device.acceptedConnections.flatMap((connection): [Connection, Will][] => {
        const { will } = connection.brokerSide;
        const isOnAskedTopic = will?.senderTopic === asked && (prefix ?? device.prefix) === device.prefix;
        // The will of an earlier connection matters only if a reconnect cancelled it, or may have.
        const isRelevant =
          connection === device.acceptedConnections.at(-1) ||
          will?.state === 'cancelled' ||
          will?.state === 'doubtful';
        return will && isRelevant && (isOnAskedTopic || will.topic === topic) ? [[connection, will]] : [];
      }),
    )
    .sort(([, a], [, b]) => b.since.order - a.since.order);
}

/** Reports an unsent will that would otherwise have been the last message on the topic. */
export function unsentWill(evidence: Evidence, devices: readonly Device[]): Finding[] {
  const { message, ago } = evidence;
  for (const [{ origin, sender }, will] of willsOn(evidence, devices)) {
    const cause = CAUSES[will.state]?.(will, ago(will.since.time));
    if (cause === undefined) continue;
    // Say nothing if there is a newer message, or if the last message has the will's payload. Clients often
    // publish that payload themselves before they disconnect.
    if (message && (message.order >= will.since.order || hasSamePayload(message, will.asMessage(sender))))
      break;
    const finding = observed(
      'will-not-sent',
      `The will of ${nameOf(origin)} on ${quoted(will.senderTopic)} ${cause}`,
    );
    // The proxy sees a will denied or discarded. What happens to any other is up to the broker.
    const isSeen = will.state === 'denied' || will.state === 'discarded';
    return [
      assuming(finding, !isSeen && 'the broker has not sent it to a client that this process does not see'),
    ];
  }
  return [];
}

/** For a topic with no message yet, returns a sentence if it is the will topic of an open connection. */
export function describePendingWill(evidence: Evidence, devices: readonly Device[]): string | undefined {
  const [owner] = willsOn(evidence, devices).find(([, { state }]) => state === 'armed') ?? [];
  return (
    owner && `It is the will of ${nameOf(owner.origin)}, which the broker sends once that connection is lost.`
  );
}
