import type { FileRule } from './acl-file-format.js';
import { firstRule, type RuleLists } from './filter-list.js';

const LIMITS = { answers: 65_536, topicLength: 128 };
/** The cache keeps a client's rules in memory after it has disconnected, so each client counts as this many answers. */
const HOLDER_WEIGHT = 4;
/** Only every 32nd miss is cached, so that topics which never repeat cost little more than the lookup itself. */
const MISSES_PER_ADMISSION = 32;

/**
 * One client's read or write rules, with the rule that matched each of its recent topics. Null means that none
 * matched.
 */
export interface CachedRules {
  readonly lists: RuleLists;
  answers: Map<string, FileRule | null> | undefined;
}

/**
 * Caches `firstRule`. Each client has its own answers, and all are cleared when their total reaches the limit. Without
 * this cache, a pipelined message under an ACL costs 1.4 times the CPU.
 */
export class AnswerCache {
  private holders: CachedRules[] = [];
  private size = 0;
  private missesToAdmission = MISSES_PER_ADMISSION;

  firstRule(rules: CachedRules, topic: string): FileRule | undefined {
    const known = rules.answers?.get(topic);
    if (known !== undefined) return known ?? undefined;
    const rule = firstRule(rules.lists, topic);
    if (--this.missesToAdmission <= 0 && topic.length <= LIMITS.topicLength) this.admit(rules, topic, rule);
    return rule;
  }

  private admit(rules: CachedRules, topic: string, rule: FileRule | undefined): void {
    this.missesToAdmission = MISSES_PER_ADMISSION;
    if (this.size >= LIMITS.answers) {
      for (const holder of this.holders) holder.answers = undefined;
      this.holders = [];
      this.size = 0;
    }
    if (!rules.answers) {
      this.holders.push(rules);
      this.size += HOLDER_WEIGHT;
    }
    (rules.answers ??= new Map()).set(topic, rule ?? null);
    this.size++;
  }
}
