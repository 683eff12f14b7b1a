import type { Client } from '../../api.js';
import { policyOf } from '../../policy/client-state.js';
import { commonName, subjectOf } from '../certificate-names.js';

const ATTRIBUTE = /^client_attrs\.([\w-]+)$/;

/** EMQX's placeholders for a client, such as `${clientid}`, and how to get each value. */
const VALUES: Record<string, (client: Client) => string | undefined> = {
  clientid: ({ id, assignedId }) => assignedId ?? id,
  username: ({ username }) => username,
  peerhost: ({ address }) => address,
  peerport: ({ port }) => String(port),
  proto_name: ({ protocolVersion }) => (protocolVersion === 3 ? 'MQIsdp' : 'MQTT'),
  cert_common_name: ({ certificate, proxiedCommonName }) =>
    proxiedCommonName ?? (certificate && commonName(certificate)),
  cert_subject: ({ certificate }) => certificate && subjectOf(certificate),
  // Always empty, because checks see topics before any tenant prefix is added.
  mountpoint: () => '',
};

export const CLIENT_PLACEHOLDERS = [...Object.keys(VALUES), 'client_attrs.NAME'];

export function isClientPlaceholder(name: string): boolean {
  return Object.hasOwn(VALUES, name) || ATTRIBUTE.test(name);
}

/** Empty if the client has none, as in EMQX. */
export function clientPlaceholderValue(client: Client, name: string): string {
  const attribute = ATTRIBUTE.exec(name)?.[1];
  return (attribute ? policyOf(client).rights?.attributes?.get(attribute) : VALUES[name]?.(client)) ?? '';
}

/** The fields about the client in the default body of both webhooks. */
export function describeClient(client: Client): Record<string, string> {
  const names = ['clientid', 'username', 'peerhost', 'cert_common_name'];
  return Object.fromEntries(names.map((name) => [name, clientPlaceholderValue(client, name)]));
}
