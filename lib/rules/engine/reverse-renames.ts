// Two-way renames. A `twoWay` rule renames what a device publishes and subscribes to. This file applies the reverse to
// the messages that are delivered to the device, so that it sees only its own topic names.

import type { Client } from '../../api.js';
import type { Dialect } from '../../names/dialects.js';
import { matchesName } from '../../names/filters.js';
import type { Rule } from '../load/rules-file.js';
import type { TopicPattern, TopicTemplate } from './topic-pattern.js';
import { type Candidate, RuleIndex } from './rule-index.js';
import { RuleEvaluationError } from '../evaluation-error.js';

/** One two-way rule. `pattern` matches the broker's name for a topic. */
export interface ReverseRename extends Candidate {
  readonly pattern: TopicPattern;
  /** Builds the device's name from what `pattern` matched. */
  readonly backward: TopicTemplate;
  /** The rule's own `topic` and `rename`. */
  readonly forward: readonly [TopicPattern, TopicTemplate];
}

/** All the two-way renames of a rule set. */
export class ReverseRenames {
  /** In the order in which they are undone, which is the reverse of the file's. */
  readonly all: readonly ReverseRename[];
  private readonly index: RuleIndex<ReverseRename>;

  constructor(
    rules: readonly Rule[],
    private readonly dialect: Dialect,
  ) {
    const renames = rules.flatMap((rule): ReverseRename[] => {
      const {
        reverse,
        rename,
        patterns: [pattern],
      } = rule;
      if (!reverse || !rename || !pattern) return [];
      return [
        {
          rule,
          pattern: reverse.from.in(dialect),
          backward: reverse.to,
          forward: [pattern.in(dialect), rename],
        },
      ];
    });
    this.index = new RuleIndex(renames, 'names');
    this.all = renames.toReversed();
  }

  /** Returns the device's name for a topic from the broker, or undefined if no two-way rule produces that topic. */
  undo(client: Client, topic: string, onMatch: (client: Client, rule: Rule) => void): string | undefined {
    let name = topic;
    let renamed: string | undefined;
    for (let before = Infinity, step; (step = this.undoLast(client, name, before));) {
      name = this.dialect.spell(step.deviceTopic, 'deliver');
      renamed = step.deviceTopic;
      before = step.rule.index;
      onMatch(client, step.rule);
    }
    return renamed;
  }

  /** The broker's name for one of the device's topics, or undefined if no two-way rule renames it. */
  apply(client: Client, topic: string): string | undefined {
    let renamed: string | undefined;
    for (const { rule, forward } of this.all.toReversed()) {
      const [pattern, template] = forward;
      const name = renamed === undefined ? topic : this.dialect.spell(renamed, 'publish');
      try {
        if (rule.matchesClient(client) && matchesName(pattern.filter, name))
          renamed = template.fill(client, name, pattern);
      } catch (error) {
        // The error can be ignored. This renames Response Topics, and a subscription to the same topic is refused with
        // the same error, so no reply is lost.
        if (!(error instanceof RuleEvaluationError)) throw error;
      }
    }
    return renamed;
  }

  /**
   * Renames the broker's `topic` to the device's name, and then renames that forward again. The round trip gives a
   * different topic if the rename contains `${clientid}` or `${username}` and `topic` has another client's name there.
   * Returns undefined if a template cannot be filled.
   */
  roundTrip(
    { pattern, backward, forward }: ReverseRename,
    client: Client,
    topic: string,
    use: 'deliver' | 'subscribe',
  ): { deviceTopic: string; brokerTopic: string } | undefined {
    try {
      const deviceTopic = backward.fill(client, topic, pattern);
      const brokerTopic = forward[1].fill(client, this.dialect.spell(deviceTopic, use), forward[0]);
      return { deviceTopic, brokerTopic: this.dialect.spell(brokerTopic, use) };
    } catch (error) {
      if (error instanceof RuleEvaluationError) return undefined;
      throw error;
    }
  }

  /** Undoes the last rule, of those with an index below `before`, that can have produced `topic` for this client. */
  private undoLast(
    client: Client,
    topic: string,
    before: number,
  ): { deviceTopic: string; rule: Rule } | undefined {
    const renames = this.index.for(topic);
    for (let position = renames.length - 1, rename; (rename = renames[position]); position--) {
      if (rename.rule.index >= before || !rename.rule.matchesClient(client)) continue;
      const trip = this.roundTrip(rename, client, topic, 'deliver');
      if (trip?.brokerTopic === topic) return { deviceTopic: trip.deviceTopic, rule: rename.rule };
    }
    return undefined;
  }
}
