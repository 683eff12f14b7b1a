import type { Client, Handler, Message, Subscription, Verdict } from '../api.js';
import { type Dialect, STANDARD, type Use } from '../names/dialects.js';
import { fillLevels } from '../names/levels.js';
import { checkedTopicPrefix } from '../names/prefix-templates.js';
import { dialectOf, readName } from '../names/reading.js';
import { responseTopicOf } from '../packets/clients.js';
import { CheckState } from '../policy/client-state.js';
import { detached } from '../support/detached.js';
import { withOwnNeeds } from './own-needs.js';
import { Subscriptions, TOO_MANY_SUBSCRIPTIONS } from '../policy/subscriptions/subscriptions.js';
import { isSubscribed } from '../policy/subscriptions/table.js';
import { hasResumed } from '../policy/subscriptions/tracker.js';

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

class Tenant {
  /** Whether it has subscribed to a filter that starts with `+` or `#`. */
  hasLeadingWildcard = false;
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
}

/** Gives each client a topic tree of its own, such as `tenants/%u/`: added going up, and stripped coming down. */
export function topicPrefix({ template }: { readonly template: string }): Handler {
  checkedTopicPrefix(template);
  const tenants = new CheckState<Tenant>();
  const tenantOf = (client: Client): Tenant => {
    const tenant = tenants.get(client);
    if (!tenant) throw new Error('its authConnect has not run for this client');
    return tenant;
  };
  const addPrefix = (client: Client, use: Use, subject: Message | Subscription): Verdict => {
    const fault = tenantOf(client).enclose(use, subject);
    return fault === undefined ? undefined : { deny: fault };
  };
  // Only the filters that start with `$` are entered.
  const subscriptions = new Subscriptions('topic-prefix');

  /** Behind the prefix, the broker cannot see that `#` must not match a `$` topic (MQTT-4.7.2-1). */
  const cameByWildcard = (client: Client, dollarTopic: string): boolean =>
    // A resumed session may have filters that are not known here, and must lose nothing that it asked for.
    !hasResumed(client) &&
    tenantOf(client).hasLeadingWildcard &&
    !subscriptions.find(client, dialectOf(client).spell(dollarTopic, 'deliver'), isSubscribed);

  return withOwnNeeds({
    name: 'topic-prefix',
    needsPayload: false,
    authConnect(client, request): Verdict {
      const dialect = dialectOf(client);
      const valueOf = (name: string): string | undefined => (name === '%c' ? client.id : client.username);
      const prefix = fillLevels(template, PLACEHOLDER, valueOf, dialect);
      if (prefix === undefined)
        return { deny: `its name or id is missing from ${template}, or could escape it` };
      tenants.set(client, new Tenant(prefix, dialect));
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
      const filter = readName(dialectOf(client), 'subscribe', subscription).topic;
      tenantOf(client).hasLeadingWildcard ||= /^[+#]/.test(filter);
      if (filter.startsWith('$')) {
        const entry = { asked: { ...subscription }, filter, note: undefined, checkedAt: 0 };
        if (!subscriptions.add(client, subscription, entry)) return TOO_MANY_SUBSCRIPTIONS;
      }
      return addPrefix(client, 'subscribe', subscription);
    },
    authUnsubscribe(client, subscription): Verdict {
      subscriptions.remove(client, subscription);
      return addPrefix(client, 'subscribe', subscription);
    },
    authDeliver(client, message): Verdict {
      const tenant = tenantOf(client);
      const topic = tenant.strip(message.topic);
      if (topic === undefined) return { deny: `the topic is outside ${tenant.prefix}` };
      if (topic.startsWith('$') && cameByWildcard(client, topic))
        return { deny: 'a wildcard does not match a $ topic' };
      message.topic = topic;
      const sent = responseTopicOf(client, message);
      const responseTopic = sent && tenant.strip(sent);
      if (responseTopic) message.properties.responseTopic = responseTopic;
      return undefined;
    },
  });
}
