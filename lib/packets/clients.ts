// What tells clients apart, and one client's subscriptions.

import type { Client, Message, Peer } from '../api.js';

/** Whether a peer is a request to the HTTP front, and no MQTT connection. */
export function isHttp({ transport }: Pick<Peer, 'transport'>): boolean {
  return transport === 'http' || transport === 'https';
}

/** Whether a client id is the one that a user asked for. A final `*` stands for any rest. */
export function matchesClientId(pattern: string, id: string): boolean {
  return pattern.endsWith('*') ? id.startsWith(pattern.slice(0, -1)) : id === pattern;
}

/** A shared subscription is another than the plain one with the same filter. The key of a plain one is its filter. */
export function subscriptionKey({ topic, share }: { topic: string; share?: string | undefined }): string {
  return share === undefined ? topic : `${share}\0${topic}`;
}

export function responseTopicOf({ protocolVersion }: Client, message: Message): string | undefined {
  if (protocolVersion !== 5) return undefined;
  // A message that someone's test made has only its properties.
  return 'responseTopic' in message ? message.responseTopic : message.properties.responseTopic;
}
