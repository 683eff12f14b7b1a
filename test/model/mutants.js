// Faults that the model test must find. Each is made by one edit of the built code in `dist`.

import assert from 'node:assert/strict';
import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { tempFolder } from '../support/files.js';

const inCheckout = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** Each is `[fault, from, to]`. The text `from` must occur exactly once in the build. */
const EDITS = [
  // Names
  [
    'a rename writes past a deny',
    'const deny = this.objectionToBrokersName(',
    'const deny = use === "publish" ? undefined : this.objectionToBrokersName(',
  ],
  [
    'a rename reads past a deny',
    'const deny = this.objectionToBrokersName(',
    'const deny = use === "deliver" ? undefined : this.objectionToBrokersName(',
  ],
  [
    'a name escapes its prefix',
    'fitsLevel(template.slice(0, index), singleValue(client, name), dialectOf(client))',
    'singleValue(client, name)',
  ],
  [
    'an UNSUBSCRIBE misses a conditional rename',
    '?.note ?? this.guessBrokerName(',
    '?.nothing ?? this.guessBrokerName(',
  ],
  ['a published Response Topic is not renamed', 'reverseRenames.apply(client, topic)', 'undefined'],
  [
    'a delivered Response Topic is not renamed',
    'reverseRenames.undo(client, topic, () => void 0)',
    'undefined',
  ],

  // Shared subscriptions
  ['a shared group loses what a rule withholds', 'this.predictShared(asked, subscription,', '[] ?? (0,'],
  ['a rename to $share is not checked as shared', 'isSharing && topic', 'false && topic'],
  ['$share//x is not checked as shared', '([^/]*)|(\\$queue))', '([^/]+)|(\\$queue))'],

  // The ACL webhook
  [
    'the webhook does not know the filters that the file granted',
    'this.needsAllSubscriptions || this.rechecker',
    'this.rechecker',
  ],
  [
    'the webhook does not know the other names of a shared subscription',
    'this.needsAllSubscriptions && !',
    'false && !',
  ],
  [
    'the webhook drops a message that crosses an UNSUBSCRIBE',
    'row.status = "leaving";',
    'table.remove(row);',
  ],
  [
    'the webhook drops the backlog of an ended subscription',
    'this.table.end(this.row, "ended");',
    'this.table.remove(this.row);',
  ],
  ['a refused subscription stays in the table', 'this.table.remove(this.row);', ''],
  ['a resumed session has forgotten its filters', 'memory.set(sessionKey, known);', ''],
  ['a session has only 256 subscriptions', 'subscriptions: 2e4', 'subscriptions: 256'],

  // Reloads
  ['files are applied one by one', 'update.commit();', 'update.commit(); update.announce();'],
  ['a revoked login stays connected', 'recheck.evict(this.enforcement, "its login no longer holds");', ';'],
  [
    'a login is revoked before the webhook has answered about its will',
    'this.evictions.push(() => {',
    '((evict) => evict())(() => {',
  ],
  [
    'a reload fires the will that it withdraws',
    'this.client.withdrawWill(this.reconnectReason',
    'this.client.close(this.reconnectReason',
  ],
  ['a will outlives its grant', 'this.recheckWill(recheck);', ''],
  ['a will outlives the rule that forbids it', 'stateOf(client).will = copyOf(message);', ';'],
  ['a subscription outlives its rename', 'recheck.reconnect(`${what} has another name now`);', ';'],
  ['a shared subscription outlives its grant', 'this.recheckSubscriptions(recheck);', ''],
  [
    'a forbidden subscription stays in a persistent session',
    'session.unsubscribe(brokerFilter, denial, () => {',
    'void (() => {',
  ],
  [
    'a shared subscription that has lost its grant is resumed',
    'this.recheckSubscriptions(new Recheck(client, true));',
    '',
  ],
  [
    'a subscription that a rule denies is resumed',
    'stateOf(client).recheckSubscriptions(new Recheck(client, true));',
    '',
  ],
  ['the backlog of a denied subscription is delivered', 'mayBeForRevoked ? ', 'false ? '],
  [
    'a publish under way outlives its grant',
    'this.watchStream(client, question, message, stream);',
    'question.use === "publish" || this.watchStream(client, question, message, stream);',
  ],
  [
    'a delivery under way outlives its grant',
    'this.watchStream(client, question, message, stream);',
    'question.use === "deliver" || this.watchStream(client, question, message, stream);',
  ],
  [
    'a message under way outlives the rule that forbids it',
    'stateOf(client).watchStream(use, head, message.topic, stream);',
    ';',
  ],

  // Roles
  ["a user's grant wins over a role's deny", '[user.denies],', '[user.denies], [user.grants],'],
  ["a pattern's deny wins over a role's grant", '[user.grants],', '[user.grants], [patterns.denies],'],
  [
    'a name with a wildcard gets no grant from its roles',
    'roles.map(({ grants }) => grants),',
    'hasWildcardInName ? [] : roles.map(({ grants }) => grants),',
  ],
  ['member lines give no role', 'identityOf(client).addMemberships(memberships);', ';'],
  [
    "a reload does not change a connected member's roles",
    'roles !== this.merged?.from[index]',
    'index === 0 && roles !== this.merged?.from[0]',
  ],
  ['ROLES_CLAIM is ignored', 'rolesIn(claims, rolesClaim)', 'rolesIn(claims, ["roles"])'],
  ["the login webhook's reply gives no claims", 'claims: isJsonObject(fields.client_attrs)', 'claims: false'],
  ['a rule for a role applies to everyone', 'roles && !hasRole(', 'false && !hasRole('],
  ['a session that resumes with other roles is not checked', ' && !recheck.isResuming;', ';'],
  [
    'a repeated SUBSCRIBE keeps the name that a former role gave',
    '.some((name) => isSameName(name, earlier))',
    '',
  ],
  [
    "the webhook's approvals outlive a change of members",
    'isDeepStrictEqual(this.roles, rolesOf(client))',
    'true',
  ],
  ['check ignores the roles in claims', 'rolesIn(claims, settings.ROLES_CLAIM)', '[]'],

  // Claims
  [
    'an unsafe claim fills a grant',
    'values.set(written, safe);',
    'values.set(written, path ? all.filter(Boolean) : safe);',
  ],
  [
    'a claim of any type fills a placeholder',
    'Number.isSafeInteger(value) ? String(value)',
    'true ? String(value)',
  ],
  ['a claim of any length fills a placeholder', 'value.length <= MAX_CLAIM_LENGTH', 'true'],
  ['a claim opens a $ topic', ' && !opensBrokerTree(before, value, dialect)', ''],
  ['a missing claim lifts a deny', 'all.length > 0 && all.every(', 'all.every('],
  ['one safe item lifts the deny of an unsafe one', 'all.length > 0 && all.every(', 'all.some('],
  ['a claim with a slash is not denied literally', '[...usable, ANY]', '[ANY]'],
  ['the limit on lists holds for each line, and not for all', 'this.room -= count;', ''],
  ['a list beyond the limit lifts a deny', 'values.set(written, [ANY]);', 'values.set(written, []);'],
  ['a list of tenants fills a prefix', 'values.length === 1 ? values[0] : void 0', 'values[0]'],

  // Renewal
  [
    'a renewal is not applied to what the client already has',
    'recheckRenewedClient(client);\n    current.start(client);',
    '',
  ],
  ["a renewal keeps the old token's ACL", 'this.forgetFormerIdentity(recheck.client);', ''],
  ['a renewal keeps the old prefix', 'valueFor(client) !== initial', 'false'],
  ["another user's token renews a login", 'username !== first.username', 'false'],
  [
    'a bad token is answered like a good one',
    'return { deny: `its new token is refused',
    'return true || { deny: `its new token is refused',
  ],
  ['the rules do not notice a renewal', 'const isSameIdentity = ', 'const isSameIdentity = true || '],
  [
    'a delivery under way outlives the token that allowed it',
    'recheckRenewedClient(client);',
    'for (const watch of policyOf(client).watches) watch.streams?.clear(); recheckRenewedClient(client);',
  ],

  // Gates, audits, HTTP and `mproxy check`
  ['later is acknowledged like a denial', ' && !refusal.later', ''],
  [
    'an audit drops what a rule fails on',
    'return this.refuse(evaluation, rule, error.message)',
    'return { deny: error.message }',
  ],
  [
    'under an audit, a last rule that fails ends the run',
    'const failure = this.validate(rule, evaluation);',
    'evaluation.isDone = rule.isLast; const failure = this.validate(rule, evaluation);',
  ],
  ['a deny does not hold on a public path', 'await publicGates.authorize(', 'void ('],
  [
    'check --file applies deliver rules twice',
    'renames.currentName(recorded)',
    '(arguments[1].after?.topic ?? recorded)',
  ],

  // Large messages
  ['a sender that waits for the budget is never read again', 'claim.holder.resume();', ''],
  [
    'a paused WebSocket is never read again',
    'this._read();\n    return super.resume();',
    'return super.resume();',
  ],
  [
    'a large message has a WebSocket continuation frame',
    'this.send(bytes);',
    'this.send(bytes[0] === 0x82 && bytes[1] === 127 ? Buffer.concat([Buffer.of(2, 0, 0x80), bytes.subarray(1)]) : bytes);',
  ],
];

export const MUTANTS = EDITS.map(([fault, from, to]) => ({ fault, from, to }));

/** The built file that the mutant changes, and its new text. Throws if the edit no longer fits the code. */
export function editOf({ fault, from, to }) {
  const files = readdirSync(inCheckout('dist'), { recursive: true }).filter((file) => file.endsWith('.js'));
  const edits = files.flatMap((file) => {
    const parts = readFileSync(inCheckout(`dist/${file}`), 'utf8').split(from);
    return parts.slice(1).map(() => ({ file, text: parts.join(to) }));
  });
  assert.equal(edits.length, 1, `${fault}: dist has ${edits.length} of ${from}`);
  return edits[0];
}

/** Copies the build with the fault in it, and returns the URL of the copy. */
export function mutatedBuild(t, mutant) {
  const { file, text } = editOf(mutant);
  const root = tempFolder(t);
  cpSync(inCheckout('dist'), join(root, 'dist'), { recursive: true });
  cpSync(inCheckout('package.json'), join(root, 'package.json'));
  symlinkSync(inCheckout('node_modules'), join(root, 'node_modules'));
  writeFileSync(join(root, 'dist', file), text);
  return pathToFileURL(`${root}/dist/`);
}
