import type { Client } from '../../api.js';
import { policyOf } from '../../policy/client-state.js';
import { commonName, subjectOf } from '../certificate-names.js';

const ATTRIBUTE = /^client_attrs\.([\w-]+)$/;

/** What EMQX's placeholders say of a client. */
const FACTS: Record<string, (client: Client) => string | undefined> = {
  clientid: ({ id, assignedId }) => assignedId ?? id,
  username: ({ username }) => username,
  peerhost: ({ address }) => address,
  peerport: ({ port }) => String(port),
  proto_name: ({ protocolVersion }) => (protocolVersion === 3 ? 'MQIsdp' : 'MQTT'),
  cert_common_name: ({ certificate }) => certificate && commonName(certificate),
  cert_subject: ({ certificate }) => certificate && subjectOf(certificate),
  // Handlers that judge see topics without any prefix.
  mountpoint: () => '',
};

export const CLIENT_FACTS = [...Object.keys(FACTS), 'client_attrs.NAME'];

export function isClientFact(name: string): boolean {
  return Object.hasOwn(FACTS, name) || ATTRIBUTE.test(name);
}

/** Empty if the client has none, as in EMQX. */
export function clientFact(client: Client, name: string): string {
  const attribute = ATTRIBUTE.exec(name)?.[1];
  return (attribute ? policyOf(client).rights?.attributes?.get(attribute) : FACTS[name]?.(client)) ?? '';
}

/** What both webhooks are told of a client, unless they have a body of their own. */
export function describeClient(client: Client): Record<string, string> {
  const names = ['clientid', 'username', 'peerhost', 'cert_common_name'];
  return Object.fromEntries(names.map((name) => [name, clientFact(client, name)]));
}
