// Why a will was not sent.

import { isAlike } from '../model/message.js';
import type { Will, WillState } from '../model/broker-connection.js';
import type { Connection } from '../../store/connection.js';
import type { Finding } from '../../schema.js';
import { nameOf, quoted, span } from '../wording.js';
import type { Device } from './devices.js';
import type { Evidence } from './evidence.js';

const CAUSES: Partial<Record<WillState, (will: Will, when: string) => string>> = {
  denied: (_, when) => `was taken out of its CONNECT ${when}, since a rule denies that topic. Allow it.`,
  discarded: (_, when) =>
    `was discarded ${when}, since the client sent DISCONNECT. A will is sent only when a connection is lost, so publish the message before leaving.`,
  delayed: ({ delay }, when) =>
    `waits for its Will Delay Interval of ${span(delay)}, or the end of its session. The client was lost ${when}.`,
  cancelled: ({ delay }, when) =>
    `was cancelled ${when}, since the client was back within its Will Delay Interval of ${span(delay)}.`,
  doubtful: (_, when) =>
    `was not seen when a new connection took its place, ${when}. Brokers differ on whether they send it then.`,
};

function willsOn({ topic, asked, prefix }: Evidence, devices: readonly Device[]): [Connection, Will][] {
  return devices
    .flatMap((device) =>
      device.stays.flatMap((connection): [Connection, Will][] => {
        const { will } = connection.stay;
        const isMeant = will?.ownTopic === asked && (prefix ?? device.prefix) === device.prefix;
        // A DISCONNECT before its last connection is old news.
        const isNews =
          connection === device.stays.at(-1) || will?.state === 'cancelled' || will?.state === 'doubtful';
        return will && isNews && (isMeant || will.topic === topic) ? [[connection, will]] : [];
      }),
    )
    .sort(([, one], [, other]) => other.since.order - one.since.order);
}

/** For a will that would have been the last message on the topic. */
export function unsentWill(evidence: Evidence, devices: readonly Device[]): Finding[] {
  const { message, ago } = evidence;
  for (const [{ origin, sender }, will] of willsOn(evidence, devices)) {
    const cause = CAUSES[will.state]?.(will, ago(will.since.time));
    if (cause === undefined) continue;
    // A client that leaves in good order often says the same itself.
    if (message && (message.order >= will.since.order || isAlike(message, will.asMessage(sender)))) break;
    return [
      {
        code: 'will-not-sent',
        message: `The will of ${nameOf(origin)} on ${quoted(will.ownTopic)} ${cause}`,
      },
    ];
  }
  return [];
}

/** A sentence, for a topic that has had no message. */
export function armedWill(evidence: Evidence, devices: readonly Device[]): string | undefined {
  const [owner] = willsOn(evidence, devices).find(([, { state }]) => state === 'armed') ?? [];
  return (
    owner && `It is the will of ${nameOf(owner.origin)}, which the broker sends once that connection is lost.`
  );
}
