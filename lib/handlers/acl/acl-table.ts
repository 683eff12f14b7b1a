import type { Dialect } from '../../names/dialects.js';
import type { AclRules, FileRule } from './acl-file-format.js';
import type { CachedRules } from './answer-cache.js';
import { FilterList } from './filter-list.js';
import { fillRule } from './placeholders.js';

const PLACEHOLDER = /%[cu]/g;
const NO_RULES: readonly FileRule[] = [];

export type Access = 'read' | 'write';

function listOf(rules: readonly FileRule[], access: Access): FilterList<FileRule> {
  const grants = rules.filter((rule) => rule.access === access || rule.access === 'readwrite');
  return new FilterList([...rules.filter(({ allow }) => !allow), ...grants]);
}

/** One version of an ACL file, read in one dialect. Rules that several clients share are indexed once, on first use. */
export class AclTable {
  /** The `pattern` lines with `%u` or `%c`, which differ for each client. The other patterns are common to all. */
  private readonly personalPatterns: FileRule[];
  private readonly commonDenies: FileRule[];
  private readonly commonGrants: FileRule[];
  private readonly indexed = {
    read: new Map<readonly FileRule[], FilterList<FileRule>>(),
    write: new Map<readonly FileRule[], FilterList<FileRule>>(),
  };

  constructor(
    private readonly rules: AclRules,
    private readonly dialect: Dialect,
  ) {
    const isPersonal = ({ filter }: FileRule): boolean => filter.search(PLACEHOLDER) !== -1;
    this.personalPatterns = rules.patterns.filter(isPersonal);
    this.commonDenies = rules.patterns.filter((rule) => !isPersonal(rule) && !rule.allow);
    this.commonGrants = rules.patterns.filter((rule) => !isPersonal(rule) && rule.allow);
  }

  /** Mosquitto's order: the user's denies, the user's grants, pattern denies, pattern grants. */
  rulesFor(id: string, username: string | undefined, access: Access): CachedRules {
    const own = this.rules.users.get(username === '' ? undefined : username) ?? NO_RULES;
    const personal = this.personalPatterns.flatMap((rule) => {
      const filter = fillRule(rule, PLACEHOLDER, (name) => (name === '%c' ? id : username), this.dialect);
      return filter === undefined ? [] : [{ ...rule, filter }];
    });
    const personalList = (allow: boolean): FilterList<FileRule> =>
      listOf(
        personal.filter((rule) => rule.allow === allow),
        access,
      );
    // As in Mosquitto, a client with `+` or `#` in its name or id gets no grant from any pattern. The denies still
    // apply, since a later source could otherwise allow what they forbid.
    const grants = /[+#]/.test(id + (username ?? ''))
      ? []
      : [this.index(this.commonGrants, access), personalList(true)];
    const lists = [
      this.index(own, access),
      this.index(this.commonDenies, access),
      personalList(false),
      ...grants,
    ];
    return { lists: lists.filter(({ items }) => items.length > 0), answers: undefined };
  }

  private index(rules: readonly FileRule[], access: Access): FilterList<FileRule> {
    const inDialect = (rule: FileRule): FileRule => {
      const filter = this.dialect.spell(rule.filter, 'subscribe');
      return filter === rule.filter ? rule : { ...rule, filter };
    };
    const list = this.indexed[access].get(rules) ?? listOf(rules.map(inDialect), access);
    this.indexed[access].set(rules, list);
    return list;
  }
}
