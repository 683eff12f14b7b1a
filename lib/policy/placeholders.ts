// The placeholders that stand for facts about a client, such as `%u` and `${claims.site}`. ACLs, prefixes, renames and
// webhooks each accept some of them, and all get their values here.

import type { Client } from '../api.js';
import { commonName, subjectOf } from '../names/certificate-names.js';
import type { Dialect } from '../names/dialects.js';
import { claimPathOf } from '../names/placeholder-syntax.js';
import { isSafeLevel, opensBrokerTree } from '../names/safe-levels.js';
import { claimAt, claimValues } from './claims.js';
import { policyOf } from './client-state.js';
import { rolesOf } from './identity.js';

const ATTRIBUTE = /^client_attrs\.([\w-]+)$/;
/** A longer claim is not put into a topic. A list of such values could make each client's rules very large. */
const MAX_CLAIM_LENGTH = 256;

/** All but `auth_method` and `roles` have EMQX's names. */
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
  auth_method: ({ authMethod }) => authMethod,
  roles: (client) => JSON.stringify(rolesOf(client)),
};

export const CLIENT_PLACEHOLDERS = [...Object.keys(VALUES), 'client_attrs.NAME', 'claims.PATH'];

export function isClientPlaceholder(name: string): boolean {
  return Object.hasOwn(VALUES, name) || ATTRIBUTE.test(name) || claimPathOf(name) !== undefined;
}

/** A placeholder's value as text, for a webhook. It is empty if the client has none, and JSON if a claim is not a string. */
export function placeholderText(client: Client, name: string): string {
  const path = claimPathOf(name);
  if (path !== undefined) {
    const claim = claimAt(client.claims, path) ?? '';
    return typeof claim === 'string' ? claim : JSON.stringify(claim);
  }
  const attribute = ATTRIBUTE.exec(name)?.[1];
  return (attribute ? policyOf(client).rights?.attributes?.get(attribute) : VALUES[name]?.(client)) ?? '';
}

/** The fields about the client in the default body of both webhooks. */
export function describeClient(client: Client): Record<string, string> {
  const names = ['clientid', 'username', 'peerhost', 'cert_common_name'];
  return Object.fromEntries(names.map((name) => [name, placeholderText(client, name)]));
}

/**
 * A placeholder's values, for a topic. Only a claim can have none or several, and an item of it that cannot be used is
 * undefined.
 */
export function placeholderValues(client: Client, name: string): (string | undefined)[] {
  const path = claimPathOf(name);
  if (path === undefined) return [placeholderText(client, name)];
  return claimValues(client.claims, path).map((value) =>
    value !== undefined && value.length <= MAX_CLAIM_LENGTH ? value : undefined,
  );
}

/** Undefined unless the placeholder has exactly one value. A list with one item counts as that item. */
export function singleValue(client: Client, name: string): string | undefined {
  const values = placeholderValues(client, name);
  return values.length === 1 ? values[0] : undefined;
}

/** Whether the value stays within its own level of a topic, when it follows the text `before`. */
export function fitsLevel(before: string, value: string | undefined, dialect: Dialect): value is string {
  return isSafeLevel(value, dialect) && !opensBrokerTree(before, value, dialect);
}

/** Says why a claim cannot fill a placeholder. It does not quote the value, since claims can be personal data. */
export function claimProblem(client: Client, path: string, needsOneValue: boolean): string {
  const values = claimValues(client.claims, path);
  if (values.length === 0) return `the claim ${path} is missing`;
  if (needsOneValue && values.length > 1) return `the claim ${path} has ${values.length} values, and not one`;
  return values.includes(undefined)
    ? `the claim ${path} has a value that is neither a string nor an integer`
    : `the claim ${path} has a value that cannot be used as one level of a topic`;
}
