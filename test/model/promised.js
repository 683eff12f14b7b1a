// The oracle: what the manual promises of one login, message, subscription or HTTP request. It uses none of the proxy's code.

import { filledLines, filledPrefix, rolesIn } from './identity.js';

export function matches(filter, topic) {
  const wanted = filter.split('/');
  const levels = topic.split('/');
  if (topic.startsWith('$') && !filter.startsWith('$')) return false;
  const fits = (want, index) =>
    want === '#' || (want === '+' ? ![undefined, '#'].includes(levels[index]) : want === levels[index]);
  return wanted.every(fits) && (wanted.at(-1) === '#' || wanted.length === levels.length);
}

/** A topic of each kind that the generated filters can tell apart. */
const EVERY_TOPIC = [1, 2, 3, 4].flatMap(function ofDepth(depth) {
  const levels = ['home', 'legacy', 'safe', 'x', 'other', 'ann', 'bob', 'old-1', 'dev'];
  if (depth === 1) return levels;
  return ofDepth(depth - 1).flatMap((above) =>
    (depth < 4 ? levels : ['other']).map((level) => `${above}/${level}`),
  );
});

const knownTopics = new Map();

function topicsUnder(filter) {
  if (!knownTopics.has(filter)) {
    // A rename can make a filter deeper than any topic of the list.
    const deepest = filter.replace(/[+#]/g, 'other');
    knownTopics.set(filter, [...EVERY_TOPIC.filter((topic) => matches(filter, topic)), deepest]);
  }
  return knownTopics.get(filter);
}

/** A topic that both filters match, if there is one. */
function commonTopic(first, second) {
  const both = [first.split('/'), second.split('/')];
  const levelAt = (index) =>
    both.map((levels) => levels[index]).find((level) => ![undefined, '+', '#'].includes(level)) ?? 'other';
  const depth = Math.max(...both.map((levels) => levels.filter((level) => level !== '#').length));
  const topic = Array.from({ length: depth }, (_, index) => levelAt(index)).join('/');
  return matches(first, topic) && matches(second, topic) ? topic : undefined;
}

/** The CEL conditions that rules use. Each returns true or false, or undefined where the expression fails. */
const CONDITIONS = {
  'qos > 0': ({ qos }) => qos > 0,
  retain: ({ retain }) => retain,
  'has(payload.n)': ({ payload }) => 'n' in payload,
  'payload.n > 1': ({ payload }) => ('n' in payload ? payload.n > 1 : undefined),
  "client.id == 'old-1'": (_subject, { id }) => id === 'old-1',
  "'guest' in client.roles": (_subject, { roles }) => roles.includes('guest'),
};

/** Moves a name from the tree `from` to the tree `to`, if it lies in `from`. */
const moved = (name, from, to) => (name && matches(`${from}/#`, name) ? to + name.slice(from.length) : name);
const treeOf = (rule) => rule.topic.slice(0, -'/#'.length);

/** The policy of the world's ACL webhook. Like many real ones, it may know no name but the very filters that it allows. */
export function webhookAllows(webhook, { user, roles }, action, name) {
  if (!webhook || user === webhook.bannedUser || roles.includes(webhook.bannedRole)) return false;
  if (action === 'publish') return webhook.writable.some((filter) => matches(filter, name));
  if (name.startsWith('unused/')) return true;
  return webhook.readable.some((filter) =>
    webhook.knowsWildcards ? matches(filter, name) : filter === name,
  );
}

/** The lines of the ACL file that apply to a client, in the order in which they decide. */
function lineGroups(acl, { id, user, roles }) {
  const denies = acl.filter(({ access }) => access === 'deny');
  const grants = acl.filter(({ access }) => access && access !== 'deny');
  const isOwn = (line) => line.user === user;
  const isOfRole = (line) => roles.includes(line.role);
  const isPattern = (line) => line.user === undefined && line.role === undefined;
  return [
    denies.filter(isOwn),
    denies.filter(isOfRole),
    grants.filter(isOwn),
    grants.filter(isOfRole),
    denies.filter(isPattern),
    /[+#]/.test(user + id) ? [] : grants.filter(isPattern),
  ];
}

export class Promised {
  /** `claims` has, for each client, the claims that its login has now or will have when it next connects. */
  constructor({ acl, rules, users, jwtKey, claims, rolePaths, webhook, prefix, hasPublicPaths, isAudited }) {
    Object.assign(this, {
      acl,
      rules,
      users,
      jwtKey,
      claims,
      rolePaths,
      webhook,
      prefix,
      hasPublicPaths,
      isAudited,
    });
  }

  with(changes) {
    return new Promised({ ...this, ...changes });
  }

  withClaims({ index }, claims) {
    return this.with({ claims: this.claims.with(index, claims) });
  }

  /** A password file gives no claims, and neither does a request with no login. */
  claimsOf({ index, login = 'password' }) {
    return login === 'password' ? {} : this.claims[index];
  }

  /** Whether the client's right password is good. `jwtKey` is the key that signed its token. */
  loginHolds({ user, login }, jwtKey = this.jwtKey) {
    if (this.isAudited || login === 'webhook') return true;
    return login === 'password' ? this.users.includes(user) : jwtKey === this.jwtKey;
  }

  /** Undefined for a client that is refused, because its name or its claim cannot fill the prefix. */
  prefixOf(client) {
    return this.#viewOf(client).prefix;
  }

  /** `allow`, `deny`, or undefined where no line of the ACL file has the topic. */
  fileSays(client, access, topic) {
    if (this.isAudited || !(this.acl ?? this.webhook)) return 'allow';
    const decides = (line) =>
      ['deny', 'readwrite', access].includes(line.access) && matches(line.filter, topic);
    const line = this.#viewOf(client).lines.find(decides);
    return line && (line.access === 'deny' ? 'deny' : 'allow');
  }

  mayWrite(client, topic) {
    const answer = this.fileSays(client, 'write', topic);
    return answer ? answer === 'allow' : webhookAllows(this.webhook, this.#viewOf(client), 'publish', topic);
  }

  /** `filters` are those of the client's session, which the webhook is asked about. */
  mayRead(client, topic, filters) {
    const answer = this.fileSays(client, 'read', topic);
    if (answer) return answer === 'allow';
    return [topic, ...filters].some((filter) => matches(filter, topic) && this.#approves(client, filter));
  }

  /** What the rules make of a message or a subscription, or undefined if they deny it. */
  ruled(on, client, subject) {
    const result = { ...subject };
    for (const rule of this.#rulesFor(client)) {
      const isForEvent = rule.on === on || (rule.twoWay && on === 'subscribe');
      if (!isForEvent || !matches(rule.topic, result.topic)) continue;
      const holds = rule.when ? CONDITIONS[rule.when](subject, this.#viewOf(client)) : true;
      if (holds === false) continue;
      const failsSchema = rule.schema && !('n' in subject.payload);
      if (holds && failsSchema && rule.otherwise && !this.isAudited)
        return { ...result, topic: `${rule.otherwise}/${result.topic}`, retain: false };
      const fails = holds === undefined || (rule.payload && !('n' in subject.payload));
      if (fails || failsSchema || rule.deny) {
        if (this.isAudited) continue;
        return undefined;
      }
      if (rule.to) result.topic = moved(result.topic, treeOf(rule), rule.to);
      if (rule.share) result.share = rule.share;
      if (rule.payload) result.payload = { id: subject.payload.id, n: subject.payload.n };
      if (rule.last) break;
    }
    return result;
  }

  /** A client's message or will as it lands at the broker, or undefined if it is denied. */
  published(client, message) {
    if (!this.mayWrite(client, message.topic)) return undefined;
    const ruled = this.ruled('publish', client, message);
    if (!ruled || this.fileSays(client, 'write', ruled.topic) === 'deny') return undefined;
    const responseTopic = message.responseTopic && this.#responseTopicFor(client, message.responseTopic);
    const prefix = this.prefixOf(client);
    return { ...ruled, topic: prefix + ruled.topic, responseTopic: responseTopic && prefix + responseTopic };
  }

  /** The broker's message as a client with these filters gets it, or undefined if it is withheld. */
  delivered(client, message, filters) {
    const prefix = this.prefixOf(client);
    if (!message.topic.startsWith(prefix)) return undefined;
    const brokersTopic = message.topic.slice(prefix.length);
    const ruled = this.ruled('deliver', client, { ...message, topic: brokersTopic });
    if (!ruled) return undefined;
    let { topic } = ruled;
    let responseTopic = client.version === 5 ? message.responseTopic : undefined;
    if (responseTopic?.startsWith(prefix)) responseTopic = responseTopic.slice(prefix.length);
    for (const rule of this.#twoWayRulesFor(client).toReversed()) {
      topic = moved(topic, rule.to, treeOf(rule));
      responseTopic = moved(responseTopic, rule.to, treeOf(rule));
    }
    const isAllowed =
      this.mayRead(client, topic, filters) && this.fileSays(client, 'read', brokersTopic) !== 'deny';
    return isAllowed ? { ...ruled, topic, responseTopic } : undefined;
  }

  /** A subscription as the broker gets it, but with no prefix. Undefined if a rule denies it. */
  subscribed(client, { filter, qos, share }) {
    const ruled = this.ruled('subscribe', client, { topic: filter, qos, share });
    return ruled && { filter: ruled.topic, qos, share: ruled.share };
  }

  /** Whether a subscription must be granted. A shared one need not be, if any of its messages may be withheld. */
  mustGrant(client, asked) {
    const sent = this.subscribed(client, asked);
    if (!sent) return false;
    const answersOn = ({ filter }) =>
      this.#topicsUnder(client, filter).map((topic) => this.fileSays(client, 'read', topic));
    const answers = answersOn(asked);
    const isApproved = this.#approves(client, asked.filter);
    const isReadable = (answer) => (answer ? answer === 'allow' : isApproved);
    if (sent.share === undefined)
      return answers.some(isReadable) && answersOn(sent).some((answer) => answer !== 'deny');

    // The proxy does not follow which names a rename has taken away from the rules after it.
    const hasRenames = this.#rulesFor(client).some(
      ({ on, to, twoWay, otherwise }) => (on === 'deliver' || twoWay) && (to ?? otherwise),
    );
    const arrives = (topic) =>
      [{}, { n: 2 }].every((payload) =>
        this.delivered(client, { topic: this.prefixOf(client) + topic, payload }, [asked.filter]),
      );
    return !hasRenames && answers.every(isReadable) && this.#topicsUnder(client, sent.filter).every(arrives);
  }

  /** Whether a rule on `publish` or `deliver` may need this client's payloads. It cannot check one that is streamed. */
  readsPayloads(client, event) {
    return this.#rulesFor(client).some(
      ({ on, schema, payload, when }) => on === event && (schema ?? payload ?? when?.includes('payload')),
    );
  }

  /** The status of an HTTP request. `credentials` is `right`, `wrong` or `none`. */
  statusOf(client, { method, path, credentials }) {
    if (this.isAudited) return 200;
    // A deny holds for every spelling of its path, and all generated grants end in a wildcard.
    const topic = `$http/${method}${path.toLowerCase().replace(/\/$/, '')}`;
    const passesRules = (who) => this.ruled('publish', who, { topic }) !== undefined;
    if (this.hasPublicPaths && path.startsWith('/static/')) {
      const stranger = { id: '', user: '' };
      return this.fileSays(stranger, 'write', topic) !== 'deny' && passesRules(stranger) ? 200 : 403;
    }
    if (credentials !== 'right' || !this.loginHolds(client)) return 401;
    const user = { ...client, id: '' };
    return (this.acl ?? this.webhook) && this.mayWrite(user, topic) && passesRules(user) ? 200 : 403;
  }

  /** Two-way rules rename a Response Topic, unless the reply would reach the client only under the old name. */
  #responseTopicFor(client, name) {
    const renamed = this.#twoWayRulesFor(client).reduce(
      (one, rule) => moved(one, treeOf(rule), rule.to),
      name,
    );
    const receives = (topic) => client.heldMatching({ topic: this.prefixOf(client) + topic }).length > 0;
    return receives(name) && !receives(renamed) ? name : renamed;
  }

  #approves(client, filter) {
    return webhookAllows(this.webhook, this.#viewOf(client), 'subscribe', filter);
  }

  /** Claims bring levels of their own, so each of the client's ACL lines adds a topic. */
  #topicsUnder(client, filter) {
    const { lines } = this.#viewOf(client);
    return [...topicsUnder(filter), ...lines.flatMap((line) => commonTopic(filter, line.filter) ?? [])];
  }

  #views = new WeakMap();

  /** Who the client is, and the parts of the configuration that apply to it. */
  #viewOf(client) {
    if (this.#views.has(client)) return this.#views.get(client);
    const { acl = [], rules = [], rolePaths = ['roles'] } = this;
    const { id, user } = client;
    const claims = this.claimsOf(client);
    const memberships = acl.filter(({ member }) => member === user).map(({ role }) => role);
    const identity = { id, user, claims, roles: [...rolesIn(claims, rolePaths), ...memberships] };
    const hasRole = ({ role }) => role === undefined || identity.roles.includes(role);
    const view = {
      ...identity,
      prefix: filledPrefix(this.prefix ?? '', identity),
      lines: filledLines(lineGroups(acl, identity), identity),
      rules: rules.filter(
        (rule) => (rule.client ?? id) === id && (rule.user ?? user) === user && hasRole(rule),
      ),
    };
    this.#views.set(client, view);
    return view;
  }

  #rulesFor(client) {
    return this.#viewOf(client).rules;
  }

  #twoWayRulesFor(client) {
    return this.#rulesFor(client).filter(({ twoWay }) => twoWay);
  }
}
