import { type Client, type QoS, type Subscription, topicMatches } from '../../api.js';
import { isHttp } from '../../packets/clients.js';
import { intersect, matchesName } from '../../names/filters.js';
import type { Dialect, Use } from '../../names/dialects.js';
import { type LostGrant, lostGrantFor, RuleFiller } from './rule-filler.js';
import { matchesAnySpelling } from '../../names/request-spellings.js';
import type { Decision, ClientAcl, Publication } from '../../policy/acl.js';

export const PLACEHOLDER =
  /\$\{(?:clientid|username|cert_common_name|client_attrs\.[\w-]+|claims\.[^{}]+)\}/g;

export interface OwnRule extends Decision {
  readonly action: 'publish' | 'subscribe' | 'all';
  readonly filter: string;
  /** `eq`: the filter is compared as text. */
  readonly isLiteral: boolean;
  readonly qos: readonly QoS[];
  readonly retain: boolean | 'all';
}

function covers({ filter, isLiteral }: OwnRule, topic: string): boolean {
  return isLiteral ? filter === topic : topicMatches(filter, topic);
}

/**
 * A deny of a literal filter with a wildcard, such as `eq #`, forbids only subscribing with that filter, and no
 * topics.
 */
function isTopicDeny({ allow, isLiteral, filter }: OwnRule): boolean {
  return !allow && !(isLiteral && /[+#]/.test(filter));
}

/** A deny of only some QoS levels forbids subscribing at those levels, and blocks no deliveries. */
function blocksDeliveries(rule: OwnRule): boolean {
  return isTopicDeny(rule) && new Set(rule.qos).size === 3;
}

/** The ACL that came with a client's login, in a JWT or a webhook's reply. The first rule that matches decides. */
export class OwnAcl implements ClientAcl {
  private readonly publishing: OwnRule[];
  private readonly subscribing: OwnRule[];
  private readonly reading: OwnRule[];
  private readonly lostGrants: readonly LostGrant[];
  private readonly isHttp: boolean;

  constructor(
    readonly name: string,
    rules: readonly OwnRule[],
    private readonly defaultDecision: Decision | undefined,
    client: Client,
    dialect: Dialect,
  ) {
    const filler = new RuleFiller(client, PLACEHOLDER, dialect);
    const filled = rules.flatMap((rule) =>
      rule.isLiteral ? [{ ...rule, filter: dialect.spell(rule.filter, 'subscribe') }] : filler.fill(rule),
    );
    this.lostGrants = filler.lostGrants;
    this.isHttp = isHttp(client);
    this.publishing = filled.filter(({ action }) => action !== 'subscribe');
    this.subscribing = filled.filter(({ action }) => action !== 'publish');
    this.reading = this.subscribing.filter((rule) => rule.allow || blocksDeliveries(rule));
  }

  publish({ topic, qos, retain }: Publication): Decision | undefined {
    const matches = (rule: OwnRule): boolean =>
      (covers(rule, topic) || (this.isHttp && isTopicDeny(rule) && matchesAnySpelling(rule.filter, topic))) &&
      rule.qos.includes(qos) &&
      (rule.retain === 'all' || rule.retain === retain);
    return this.publishing.find(matches) ?? this.defaultFor(topic);
  }

  /** The rules' QoS lists do not apply to deliveries, because the publisher has a say in their QoS. */
  deliver({ topic }: Publication): Decision | undefined {
    return this.reading.find(({ filter }) => matchesName(filter, topic)) ?? this.defaultFor(topic);
  }

  subscribe({ topic, qos, share }: Subscription): Decision | undefined {
    const withholdsFromGroup = (rule: OwnRule): boolean =>
      share !== undefined && blocksDeliveries(rule) && intersect(rule.filter, topic) !== undefined;
    return (
      this.subscribing.find(
        (rule) => (covers(rule, topic) && rule.qos.includes(qos)) || withholdsFromGroup(rule),
      ) ?? this.defaultFor(topic)
    );
  }

  explainNoGrant(_use: Use, topic: string): string[] {
    return lostGrantFor(this.lostGrants, topic);
  }

  private defaultFor(topic: string): Decision | undefined {
    const denial = this.defaultDecision;
    return denial && { ...denial, rule: [denial.rule, ...lostGrantFor(this.lostGrants, topic)].join('; ') };
  }
}
