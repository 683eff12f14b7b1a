import type { Client } from '../../api.js';
import type { Dialect } from '../../names/dialects.js';
import { matchesName } from '../../names/filters.js';
import type { Rule } from '../load/rules-file.js';
import type { Pattern, Template } from './topic-pattern.js';
import { type Candidate, RuleIndex } from './rule-index.js';
import { Unfit } from '../evaluation-error.js';

/** A two-way rename, seen from the broker: `pattern` matches what it gives. */
export interface WayBack extends Candidate {
  readonly pattern: Pattern;
  readonly back: Template;
  readonly forth: readonly [Pattern, Template];
}

/** Undoes the two-way renames on what is delivered. */
export class WaysBack {
  /** In the order in which they are undone: the last first. */
  readonly all: readonly WayBack[];
  private readonly index: RuleIndex<WayBack>;

  constructor(
    rules: readonly Rule[],
    private readonly dialect: Dialect,
  ) {
    const ways = rules.flatMap((rule): WayBack[] => {
      const {
        back,
        rename,
        patterns: [pattern],
      } = rule;
      if (!back || !rename || !pattern) return [];
      return [{ rule, pattern: back.from.in(dialect), back: back.to, forth: [pattern.in(dialect), rename] }];
    });
    this.index = new RuleIndex(ways, 'names');
    this.all = ways.toReversed();
  }

  /** The device's name for a topic, or undefined if no rule renames any of its topics to this one. */
  undo(client: Client, topic: string, applies: (client: Client, rule: Rule) => void): string | undefined {
    let [name, renamed] = [topic, undefined as string | undefined];
    for (let before = Infinity, step; (step = this.lastStep(client, name, before));) {
      [name, renamed, before] = [this.dialect.spell(step.former, 'deliver'), step.former, step.rule.index];
      applies(client, step.rule);
    }
    return renamed;
  }

  /** The broker's name for one of the device's topics, or undefined if no two-way rule renames it. */
  apply(client: Client, topic: string): string | undefined {
    let renamed: string | undefined;
    for (const { rule, forth } of this.all.toReversed()) {
      const [pattern, template] = forth;
      const name = renamed === undefined ? topic : this.dialect.spell(renamed, 'publish');
      try {
        if (rule.isFor(client) && matchesName(pattern.filter, name))
          renamed = template.fill(client, name, pattern);
      } catch (error) {
        // A subscription to this topic is refused for the same reason, so no reply can be lost.
        if (!(error instanceof Unfit)) throw error;
      }
    }
    return renamed;
  }

  /** What `topic` was, and what that is renamed to. They differ where the pattern has a + for this client's own name. */
  thereAndBack(
    { pattern, back, forth }: WayBack,
    client: Client,
    topic: string,
    use: 'deliver' | 'subscribe',
  ): { former: string; again: string } | undefined {
    try {
      const former = back.fill(client, topic, pattern);
      const again = forth[1].fill(client, this.dialect.spell(former, use), forth[0]);
      return { former, again: this.dialect.spell(again, use) };
    } catch (error) {
      if (error instanceof Unfit) return undefined;
      throw error;
    }
  }

  private lastStep(
    client: Client,
    topic: string,
    before: number,
  ): { former: string; rule: Rule } | undefined {
    const ways = this.index.for(topic);
    for (let at = ways.length - 1, way; (way = ways[at]); at--) {
      if (way.rule.index >= before || !way.rule.isFor(client)) continue;
      const trip = this.thereAndBack(way, client, topic, 'deliver');
      if (trip?.again === topic) return { former: trip.former, rule: way.rule };
    }
    return undefined;
  }
}
