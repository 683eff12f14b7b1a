// Generates the claims of a token, or the `client_attrs` of a login webhook's reply.

import fc from 'fast-check';
import { listOf, merged, pick, weighted } from './arbitraries.js';

export const ROLES = ['admin', 'guest', '7'];
/** A value of `ROLES_CLAIM`. It leaves out `roles`, which then must give no role. */
export const ROLE_PATHS = ['realm_access.roles', 'https://acme.example/roles', 'scope'];
export const SITE_PATH = 'org.site';

/** `length` items, of which only `last` occurs in topics. A failure's report does not spell the list out. */
export function longList(length, last) {
  const items = [...Array.from({ length: length - 1 }, (_, index) => 1000 + index), last];
  return Object.defineProperty(items, fc.toStringMethod, { value: () => `longList(${length}, "${last}")` });
}

const otherType = pick(true, false, null, 1.5, 2 ** 53, {}, { site: 'safe' }, [['safe']]);
const unsafeText = pick('', '+', '#', 'safe/x', 'safe/x', 'safe/#', '+/x', 'sa\tfe', 'x\0', 'a'.repeat(257));

/** One item or a short list. Most items are `usual`. */
function claimOf(usual) {
  const item = weighted([6, usual], [2, unsafeText], [1, otherType]);
  return weighted([1, item], [1, listOf(item, 3)]);
}

const role = pick('admin', 'admin', 'guest', 'guest', 7, 'Admin', 'admin guest');
const roles = weighted([12, claimOf(role)], [1, pick(longList(500, 'admin'))]);
export const site = weighted(
  [8, claimOf(pick('safe', 'safe', 'ann', 'x', 1, '$x', '%u', 'a'.repeat(256)))],
  // However many lines use them, the first list fits into a client's ACL and the second does not.
  [1, pick(longList(40, 'safe'), longList(2001, 'safe'))],
);

const tenant = weighted([10, pick('ann', 'ann', 'bob', ['ann'], 1)], [1, claimOf(pick('ann', 'bob'))]);

const optional = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true });

/** A path leads through objects, or is one key with dots in it. */
export const claims = merged(
  fc.record({ roles, tenant }),
  optional({
    realm_access: optional({ roles }),
    'https://acme.example/roles': roles,
    scope: pick('openid admin', 'guest  7', 'administrator'),
    tree: claimOf(pick('home', 'home', 'legacy', '$http')),
  }),
  weighted(
    [3, fc.record({ org: fc.record({ site }) })],
    [2, fc.record({ [SITE_PATH]: site })],
    [1, pick({})],
  ),
);
