import type { Outcome, PacketType } from '../api.js';
import type { PacketSummary } from './schema.js';

export const PACKET_TYPES: readonly PacketType[] = [
  'connect',
  'connack',
  'publish',
  'puback',
  'pubrec',
  'pubrel',
  'pubcomp',
  'subscribe',
  'suback',
  'unsubscribe',
  'unsuback',
  'pingreq',
  'pingresp',
  'disconnect',
  'auth',
];

export const OUTCOMES: readonly Outcome[] = [
  'forwarded',
  'rewritten',
  'denied',
  'generated',
  'absorbed',
  'dropped',
];

export const VERSION_NAMES = { 3: '3.1', 4: '3.1.1', 5: '5' } as const;

/** The query parameters that choose packets. */
export const FILTER_NAMES = [
  'client',
  'clientPart',
  'connection',
  'topic',
  'topicPart',
  'type',
  'outcome',
  'q',
] as const;

export function hostAndPort({ address, port }: { address: string; port: number }): string {
  if (address === '') return 'a local socket';
  return `${address.includes(':') ? `[${address}]` : address}:${port}`;
}

export function connectGist({
  protocolVersion,
  username,
  willTopic,
}: NonNullable<PacketSummary['connect']>): string {
  const parts = [
    `MQTT ${VERSION_NAMES[protocolVersion]}`,
    username ? `user ${username}` : 'anonymous',
    willTopic && `will on ${willTopic}`,
  ];
  return parts.filter(Boolean).join(', ');
}

/** The broker says that nobody got the message. */
export function isUnheard({ reasonCodes }: PacketSummary): boolean {
  return reasonCodes?.includes('no matching subscribers') ?? false;
}
