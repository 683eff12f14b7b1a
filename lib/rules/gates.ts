import type { Client, Handler, Message, Verdict } from '../api.js';
import { streamOf } from '../hooks/built-in-access.js';
import { CheckState, policyOf } from '../policy/client-state.js';
import type { Enforcement } from '../policy/enforcement.js';
import { STANDARD } from '../names/dialects.js';
import type { Watched } from '../support/reloading.js';
import { Recheck } from '../policy/recheck.js';
import { Rechecker } from '../policy/rechecker.js';
import { Subscriptions } from '../policy/subscriptions/subscriptions.js';
import { hasResumed } from '../policy/subscriptions/tracker.js';
import { ClientRuleState, headOf, type CurrentRules, type RulesContext } from './client-state.js';
import { copyOf } from './engine/message-edits.js';
import type { Rule } from './load/rules-file.js';
import { mayNeedPayload } from './engine/payload-need.js';
import { RuleSet } from './engine/rule-set.js';

/** Creates the hooks of the rules handler. Most of them pass the packet to the client's `ClientRuleState`. */
export function ruleGates(currentRules: CurrentRules, file: Watched, enforcement: Enforcement): Handler {
  const states = new CheckState<ClientRuleState>();
  const subscriptions: RulesContext['subscriptions'] = new Subscriptions('rules');
  const rechecker = new Rechecker([file], (recheck) => {
    stateOf(recheck.client).recheck(recheck);
  });
  const context: RulesContext = {
    currentRules,
    enforcement,
    subscriptions,
    rechecker,
    listener: {
      onMatch(client, rule): void {
        rule.matches++;
        policyOf(client).tracer?.applied(rule.label);
      },
      upholds: enforcement.upholds.bind(enforcement),
    },
  };

  function newState(client: Client): ClientRuleState {
    const state = new ClientRuleState(client, context);
    subscriptions.attach(client);
    // Renamed topics are checked against the ACLs, so a change to an ACL file also triggers a recheck.
    rechecker.watch(
      client,
      state.acls.flatMap(({ files }) => files),
    );
    return state;
  }

  function stateOf(client: Client): ClientRuleState {
    return states.get(client) ?? states.set(client, newState(client));
  }

  function gateMessage(use: 'publish' | 'deliver', client: Client, message: Message): Verdict {
    const set = currentRules.setFor(client);
    const stream = streamOf(message);
    const head = stream && headOf(message);
    // A resumed session can receive messages that the broker queued for a subscription that has since been revoked.
    const mayBeForRevoked = use === 'deliver' && hasResumed(client);
    const refusal =
      (mayBeForRevoked ? stateOf(client).checkOrigin(message) : undefined) ??
      (set.ignores(use, message.topic) ? undefined : stateOf(client).applyTo(use, message));
    if (!refusal && set.reverseRenames.all.length > 0) stateOf(client).renameResponseTopic(use, message);
    if (stream && head) stateOf(client).watchStream(use, head, message.topic, stream);
    return refusal;
  }

  return {
    needsPayload: (client, topic, direction) =>
      mayNeedPayload(
        currentRules.setFor(client),
        client,
        direction === 'uplink' ? 'publish' : 'deliver',
        topic,
      ),
    authConnect(client, request): Verdict {
      // Creates the state now, so that it records the ACLs that come before this handler.
      stateOf(client);
      return currentRules.setFor(client).connect(client, request, context.listener);
    },
    authPublish(client, message): Verdict {
      if (message.will) stateOf(client).will = copyOf(message);
      return gateMessage('publish', client, message);
    },
    authDeliver: (client, message) => gateMessage('deliver', client, message),
    authSubscribe: (client, subscription) => stateOf(client).subscribe(subscription),
    authUnsubscribe(client, subscription): void {
      stateOf(client).unsubscribe(subscription);
    },
    connect(client): void {
      stateOf(client).recheckSubscriptions(new Recheck(client, true));
      rechecker.connected(client);
    },
    disconnect(client): void {
      subscriptions.attach(client).release();
      rechecker.disconnected(client);
    },
    denial(client, { action }): void {
      if (action === 'will') stateOf(client).will = undefined;
    },
  };
}

function selectsByTopic({ patterns, when }: Rule): boolean {
  return patterns.length > 0 || (when !== undefined && (when.reads.has('topic') || when.reads.has('levels')));
}

/**
 * Checks requests for the HTTP front's public paths. Only the rules that select by topic apply. A general rule, such
 * as a schema for all messages, was written for devices and would deny a health check.
 */
export function publicPathGate(latestRules: () => readonly Rule[]): Handler {
  const sets = new WeakMap<readonly Rule[], RuleSet>();
  return {
    name: 'rules',
    authPublish(client, message): Verdict {
      const all = latestRules();
      const set = sets.get(all) ?? new RuleSet(all.filter(selectsByTopic), STANDARD);
      sets.set(all, set);
      return set.run('publish', client, message, {
        onMatch: (_client, rule) => {
          rule.matches++;
        },
        upholds: () => true,
      });
    },
  };
}
