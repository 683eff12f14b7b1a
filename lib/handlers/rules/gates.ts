import type { Client, Gate, Handler, Message, Subscription, Verdict } from '../../api.js';
import type { Use } from '../../names/dialects.js';
import { type Guard, guardsOf } from '../acl/guard.js';
import type { Subject } from '../acl/permissions.js';
import type { Enforcement } from '../audit.js';
import type { Reviews } from '../reviews.js';
import { hasResumed, SessionMemory } from '../subscriptions.js';
import { tracerOf } from '../trace.js';
import { copyOf } from './edits.js';
import { mayNeedPayload } from './payload-need.js';
import type { Hearing, RuleSet } from './rule-set.js';
import { judgeShared, Standing, type Subscribed } from './standing.js';

/** The file as it is now. */
export interface Rulebook {
  readonly version: number;
  readonly setFor: (client: Client) => RuleSet;
}

interface Ruled {
  /** The ACLs that come before the rules, and so know topics by the device's names. */
  readonly guards: readonly Guard[];
  readonly standing: Standing;
}

/** Runs the rules, and sees to it that a new name takes nothing past an ACL's deny. */
export function ruleGates(book: Rulebook, enforcement: Enforcement, reviews: Reviews): Handler {
  const key = Symbol('rules');
  const memory = new SessionMemory<Subscribed>(hasResumed);
  const hearing: Hearing = {
    applies(client, rule): void {
      rule.matches++;
      tracerOf(client)?.applied(rule.label);
    },
    upholds: enforcement.upholds.bind(enforcement),
  };
  const ruled = (client: Client): Ruled =>
    (client.state[key] ??= {
      guards: guardsOf(client),
      standing: new Standing(client, book.setFor(client), memory, enforcement),
    } satisfies Ruled) as Ruled;

  const judgeBrokersName = (client: Client, use: Use, subject: Subject, asked?: Subscription): Verdict => {
    for (const guard of ruled(client).guards) {
      const deny = guard.objectionTo(client, use, subject, asked);
      if (deny !== undefined) return { deny };
    }
    return undefined;
  };

  const judgeDevicesNames = async (
    client: Client,
    names: readonly Subscription[],
    asked: Subscription,
  ): Promise<Verdict> => {
    for (const name of names) {
      for (const guard of ruled(client).guards) {
        const deny = await guard.objectionToShared(client, name, asked);
        if (deny !== undefined) return { deny };
      }
    }
    return undefined;
  };

  const publish = (set: RuleSet, client: Client, message: Message): Verdict => {
    const { topic, retain } = message;
    const refusal = set.run('publish', client, message, hearing);
    if (refusal ?? (message.topic === topic && message.retain === retain)) return refusal;
    return judgeBrokersName(client, 'publish', message);
  };

  const deliver = (set: RuleSet, client: Client, message: Message): Verdict => {
    const { topic, qos, retain } = message;
    const refusal = set.run('deliver', client, message, hearing);
    if (refusal ?? message.topic === topic) return refusal;
    return judgeBrokersName(client, 'deliver', { topic, qos, retain });
  };

  return {
    ...reviews.observers,
    needsPayload: (client, topic, direction) =>
      mayNeedPayload(book.setFor(client), client, direction === 'uplink' ? 'publish' : 'deliver', topic),
    authConnect(client, request): Verdict {
      const { standing } = ruled(client);
      reviews.addOnceConnected(client, () => {
        standing.review(book.setFor(client));
      });
      return book.setFor(client).connect(client, request, hearing);
    },
    authPublish(client, message): Verdict {
      if (message.will) ruled(client).standing.will = copyOf(message);
      const set = book.setFor(client);
      return set.ignores('publish', message.topic) ? undefined : publish(set, client, message);
    },
    authDeliver(client, message): Verdict {
      const set = book.setFor(client);
      return set.ignores('deliver', message.topic) ? undefined : deliver(set, client, message);
    },
    authSubscribe(client, subscription): Gate {
      const [set, asked, { standing }] = [book.setFor(client), { ...subscription }, ruled(client)];
      const refusal = set.run('subscribe', client, subscription, hearing);
      if (refusal) return refusal;
      subscription.topic = standing.nameOf(asked, book.version) ?? subscription.topic;
      const denial =
        subscription.topic === asked.topic
          ? undefined
          : judgeBrokersName(client, 'subscribe', subscription, asked);
      if (denial) return denial;

      const shared = judgeShared(set, client, asked, subscription, standing.allowance);
      if (typeof shared === 'string' && enforcement.upholds(client, 'subscribe', asked.topic, shared))
        return { deny: shared };
      standing.subscribed({ ...asked, sent: subscription.topic, version: book.version });
      if (typeof shared === 'string' || shared.length === 0) return undefined;
      const share = asked.share ?? '';
      return judgeDevicesNames(
        client,
        shared.map((topic) => ({ topic, qos: asked.qos, share })),
        asked,
      );
    },
    authUnsubscribe(client, subscription): void {
      subscription.topic = ruled(client).standing.unsubscribed(subscription);
    },
    denial(client, { action }): void {
      if (action === 'will') ruled(client).standing.will = undefined;
    },
  };
}
