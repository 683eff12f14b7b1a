// Small helpers for identifying clients and their subscriptions.

import type { Client, Message, Peer } from '../api.js';

export { joinShare } from '../wire/topic-filter.js';

/** Whether a peer is a request to the HTTP front rather than an MQTT connection. */
export function isHttp({ transport }: Pick<Peer, 'transport'>): boolean {
  return transport === 'http' || transport === 'https';
}

/** Whether a client id matches a pattern from the user. A trailing `*` matches any suffix. */
export function matchesClientId(pattern: string, id: string): boolean {
  return pattern.endsWith('*') ? id.startsWith(pattern.slice(0, -1)) : id === pattern;
}

/**
 * A map key that keeps a shared subscription distinct from a plain one with the same filter. A plain one's key is its
 * filter.
 */
export function subscriptionKey({ topic, share }: { topic: string; share?: string | undefined }): string {
  return share === undefined ? topic : `${share}\0${topic}`;
}

export function responseTopicOf({ protocolVersion }: Client, message: Message): string | undefined {
  if (protocolVersion !== 5) return undefined;
  // A message object built by a user's test may have only `properties`.
  return 'responseTopic' in message ? message.responseTopic : message.properties.responseTopic;
}
