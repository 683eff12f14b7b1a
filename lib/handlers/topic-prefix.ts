import type { Client, Handler, Message, Subscription, Verdict } from '../api.js';
import { type Dialect, STANDARD, type Use } from '../names/dialects.js';
import { matchesName } from '../names/filters.js';
import { fillLevels } from '../names/levels.js';
import { checkedTopicPrefix } from '../names/prefix-templates.js';
import { dialectOf, type Named, readName } from '../names/reading.js';
import { detached } from '../support/detached.js';
import { withOwnNeeds } from './own-needs.js';
import { hasResumed, Subscriptions } from './subscriptions.js';

const PLACEHOLDER = /%[uc]/g;
const LONG_PREFIX = 128;
const MAX_UINT32 = 2 ** 32 - 1;
/** The bytes that a variable-length number can gain from a prefix. */
const MAX_LENGTH_GROWTH = 2;

function after(prefix: string, topic: string): string | undefined {
  if (!topic.startsWith(prefix) || topic.length === prefix.length) return undefined;
  return prefix.length > LONG_PREFIX ? detached(topic.slice(prefix.length)) : topic.slice(prefix.length);
}

/** How much longer a delivery is for the broker: the prefix in its topic and response topic, and both their lengths. */
function overheadOf(prefix: string): number {
  return 2 * (Buffer.byteLength(prefix) + MAX_LENGTH_GROWTH);
}

function responseTopicOf({ protocolVersion }: Client, message: Message): string | undefined {
  if (protocolVersion !== 5) return undefined;
  // A message that someone's test made has only its properties.
  return 'responseTopic' in message ? message.responseTopic : message.properties.responseTopic;
}

class Tenant {
  private dollarFilters: Subscriptions<Named> | undefined;
  private hasLeadingWildcard = false;
  /** The prefix as the broker delivers it. */
  private readonly spelled: string;

  constructor(
    readonly prefix: string,
    private readonly dialect: Dialect,
  ) {
    this.spelled = dialect.spell(prefix, 'deliver');
  }

  /** Puts the prefix before the subject's topic, behind any wrapper. Returns why that is not safe, if it is not. */
  enclose(use: Use, subject: { topic: string }): string | undefined {
    const { topic } = subject;
    if (this.dialect === STANDARD) {
      subject.topic = this.prefix + topic;
      return topic === '' ? 'the topic is empty' : undefined;
    }
    const alone = readName(this.dialect, use, subject);
    subject.topic = alone.wrapper + this.prefix + topic.slice(alone.wrapper.length);
    const { topic: enclosed, fault = alone.fault } = readName(this.dialect, use, subject);
    // The other checks have judged it without the prefix.
    const isSame = enclosed === this.spelled + alone.topic;
    return fault ?? (isSame ? undefined : `the broker would read it otherwise behind ${this.prefix}`);
  }

  /** A delivered topic without the prefix, or undefined if the broker does not read it as inside. */
  strip(topic: string): string | undefined {
    if (this.dialect === STANDARD) return after(this.prefix, topic);
    const inside = after(this.spelled, this.dialect.spell(topic, 'deliver'));
    return inside && (after(this.prefix, topic) ?? after(this.spelled, topic) ?? inside);
  }

  subscribes({ topic, share }: Subscription): void {
    const filter = readName(this.dialect, 'subscribe', { topic }).topic;
    if (filter.startsWith('$')) (this.dollarFilters ??= new Subscriptions()).add({ topic: filter, share });
    this.hasLeadingWildcard ||= /^[+#]/.test(filter);
  }

  unsubscribes({ topic, share }: Subscription): void {
    this.dollarFilters?.delete({ topic: readName(this.dialect, 'subscribe', { topic }).topic, share });
  }

  /** Behind the prefix, the broker cannot see that `#` must not match this topic (MQTT-4.7.2-1). */
  cameByWildcard(dollarTopic: string): boolean {
    const { isComplete = true, all = [] } = this.dollarFilters ?? {};
    const name = this.dialect.spell(dollarTopic, 'deliver');
    return this.hasLeadingWildcard && isComplete && !all.some(({ topic }) => matchesName(topic, name));
  }
}

/** Gives each client a topic tree of its own, such as `tenants/%u/`: added going up, and stripped coming down. */
export function topicPrefix({ template }: { readonly template: string }): Handler {
  checkedTopicPrefix(template);
  const key = Symbol('tenant');
  const tenantOf = (client: Client): Tenant => client.state[key] as Tenant;
  const addPrefix = (client: Client, use: Use, subject: Message | Subscription): Verdict => {
    const fault = tenantOf(client).enclose(use, subject);
    return fault === undefined ? undefined : { deny: fault };
  };

  return withOwnNeeds({
    name: 'topic-prefix',
    needsPayload: false,
    authConnect(client, request): Verdict {
      const dialect = dialectOf(client);
      const valueOf = (name: string): string | undefined => (name === '%c' ? client.id : client.username);
      const prefix = fillLevels(template, PLACEHOLDER, valueOf, dialect);
      if (prefix === undefined)
        return { deny: `its name or id is missing from ${template}, or could escape it` };
      client.state[key] = new Tenant(prefix, dialect);
      request.topicPrefix = prefix + (request.topicPrefix ?? '');
      // Or the broker would discard what fits once the prefix is off. The proxy then keeps to the client's limit.
      const { properties } = request;
      properties.maximumPacketSize &&= Math.min(
        properties.maximumPacketSize + overheadOf(prefix),
        MAX_UINT32,
      );
      return true;
    },
    authPublish(client, message): Verdict {
      const responseTopic = responseTopicOf(client, message);
      if (responseTopic) message.properties.responseTopic = tenantOf(client).prefix + responseTopic;
      return addPrefix(client, 'publish', message);
    },
    authSubscribe(client, subscription): Verdict {
      tenantOf(client).subscribes(subscription);
      return addPrefix(client, 'subscribe', subscription);
    },
    authUnsubscribe(client, subscription): Verdict {
      tenantOf(client).unsubscribes(subscription);
      return addPrefix(client, 'subscribe', subscription);
    },
    authDeliver(client, message): Verdict {
      const tenant = tenantOf(client);
      const topic = tenant.strip(message.topic);
      if (topic === undefined) return { deny: `the topic is outside ${tenant.prefix}` };
      // A resumed session has filters that are not known here, and must lose nothing that it asked for.
      if (topic.startsWith('$') && !hasResumed(client) && tenant.cameByWildcard(topic))
        return { deny: 'a wildcard does not match a $ topic' };
      message.topic = topic;
      const sent = responseTopicOf(client, message);
      const responseTopic = sent && tenant.strip(sent);
      if (responseTopic) message.properties.responseTopic = responseTopic;
      return undefined;
    },
  });
}
