import type { Client, Handler, Message, Subscription, Verdict } from '../api.js';
import { type Dialect, STANDARD, type Use } from '../names/dialects.js';
import { claimPathOf, placeholderName, TOPIC_PLACEHOLDER } from '../names/placeholder-syntax.js';
import { checkedTopicPrefix } from '../names/prefix-templates.js';
import { dialectOf, readName } from '../names/broker-name.js';
import { responseTopicOf } from '../packets/clients.js';
import { CheckState } from '../policy/client-state.js';
import { claimProblem, fitsLevel, singleValue } from '../policy/placeholders.js';
import { reconnectIfRenewalChanges } from '../policy/rechecker.js';
import { detached } from '../support/detached.js';
import { asBuiltIn } from './built-in.js';
import { Subscriptions, TOO_MANY_SUBSCRIPTIONS } from '../policy/subscriptions/subscriptions.js';
import { isSubscribed } from '../policy/subscriptions/table.js';
import { hasResumed } from '../policy/subscriptions/tracker.js';

const LONG_PREFIX = 128;
const MAX_UINT32 = 2 ** 32 - 1;
/** A prefix can make the packet's length, or that of its properties, take this many more bytes to encode. */
const MAX_LENGTH_GROWTH = 2;

/** The rest of the topic, or undefined if it is not below the prefix. After a long prefix, the rest is copied to free it. */
function removePrefix(prefix: string, topic: string): string | undefined {
  if (!topic.startsWith(prefix) || topic.length === prefix.length) return undefined;
  return prefix.length > LONG_PREFIX ? detached(topic.slice(prefix.length)) : topic.slice(prefix.length);
}

/**
 * How many bytes larger a delivery can be at the broker than at the client. Its topic and its response topic both have
 * the prefix.
 */
function deliveryOverhead(prefix: string): number {
  return 2 * (Buffer.byteLength(prefix) + MAX_LENGTH_GROWTH);
}

/** The client's prefix, or the reason to refuse the client. */
function fillPrefix(template: string, client: Client): string | { deny: string } {
  for (const { 0: written, index } of template.matchAll(TOPIC_PLACEHOLDER)) {
    const name = placeholderName(written);
    if (fitsLevel(template.slice(0, index), singleValue(client, name), dialectOf(client))) continue;
    const path = claimPathOf(name);
    return path === undefined
      ? { deny: `its name or id is missing from ${template}, or could escape it` }
      : { deny: `${template} cannot be filled, because ${claimProblem(client, path, true)}` };
  }
  return template.replace(
    TOPIC_PLACEHOLDER,
    (written) => singleValue(client, placeholderName(written)) ?? '',
  );
}

/** One client's prefix. */
class Tenant {
  /** Whether it has subscribed to a filter that starts with `+` or `#`. */
  hasLeadingWildcard = false;
  /** The prefix as the broker delivers it. */
  private readonly deliveredPrefix: string;

  constructor(
    readonly prefix: string,
    private readonly dialect: Dialect,
  ) {
    this.deliveredPrefix = dialect.spell(prefix, 'deliver');
  }

  /** Adds the prefix to the topic, after any wrapper such as `$delayed/5/`. Returns the reason if that is not safe. */
  addTo(use: Use, subject: { topic: string }): string | undefined {
    const { topic } = subject;
    if (this.dialect === STANDARD) {
      subject.topic = this.prefix + topic;
      return topic === '' ? 'the topic is empty' : undefined;
    }
    const withoutPrefix = readName(this.dialect, use, subject);
    subject.topic = withoutPrefix.wrapper + this.prefix + topic.slice(withoutPrefix.wrapper.length);
    const { topic: withPrefix, fault = withoutPrefix.fault } = readName(this.dialect, use, subject);
    // The other checks saw the name without the prefix, so adding it must not change how the broker reads the rest.
    const isSame = withPrefix === this.deliveredPrefix + withoutPrefix.topic;
    return fault ?? (isSame ? undefined : `the broker would read it otherwise behind ${this.prefix}`);
  }

  /** Removes the prefix from a delivered topic. Undefined if the topic is not below the prefix. */
  strip(topic: string): string | undefined {
    if (this.dialect === STANDARD) return removePrefix(this.prefix, topic);
    const inside = removePrefix(this.deliveredPrefix, this.dialect.spell(topic, 'deliver'));
    return (
      inside && (removePrefix(this.prefix, topic) ?? removePrefix(this.deliveredPrefix, topic) ?? inside)
    );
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
    const fault = tenantOf(client).addTo(use, subject);
    return fault === undefined ? undefined : { deny: fault };
  };
  // Only filters that start with `$` are recorded, for `cameByWildcard`.
  const subscriptions = new Subscriptions('topic-prefix');

  /**
   * `#` must not match a topic that starts with `$` (MQTT-4.7.2-1). The broker cannot enforce that, because for it
   * both start with the prefix. This tells whether such a topic matches no `$` filter of the client.
   */
  const cameByWildcard = (client: Client, dollarTopic: string): boolean =>
    // A resumed session may have filters that are not known here, and must lose nothing that it asked for.
    !hasResumed(client) &&
    tenantOf(client).hasLeadingWildcard &&
    !subscriptions.find(client, dialectOf(client).spell(dollarTopic, 'deliver'), isSubscribed);

  return asBuiltIn({
    name: 'topic-prefix',
    needsPayload: false,
    authConnect(client, request): Verdict {
      const prefix = fillPrefix(template, client);
      if (typeof prefix !== 'string') return prefix;
      tenants.set(client, new Tenant(prefix, dialectOf(client)));
      reconnectIfRenewalChanges(client, 'topic prefix', fillPrefix.bind(undefined, template));
      request.topicPrefix = prefix + (request.topicPrefix ?? '');
      // The limit is raised for the broker, which would otherwise discard messages that fit once the prefix is
      // removed. The relay enforces the client's own limit.
      const { properties } = request;
      properties.maximumPacketSize &&= Math.min(
        properties.maximumPacketSize + deliveryOverhead(prefix),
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
