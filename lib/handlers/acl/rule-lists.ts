import type { FileRule } from './acl-file-format.js';
import type { FilterList } from './filter-list.js';

/** One client's lists of rules for reading or for writing, in the order in which they decide. Never changed. */
export type RuleLists = readonly FilterList<FileRule>[];

export function firstRule(lists: RuleLists, topic: string): FileRule | undefined {
  for (const list of lists) {
    const rule = list.first(topic);
    if (rule) return rule;
  }
  return undefined;
}
