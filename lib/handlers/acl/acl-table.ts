import type { Client } from '../../api.js';
import type { Dialect } from '../../names/dialects.js';
import { TOPIC_PLACEHOLDER } from '../../names/placeholder-syntax.js';
import { rolesOf } from '../../policy/identity.js';
import { placeholderText } from '../../policy/placeholders.js';
import type { AclRules, FileRule } from './acl-file-format.js';
import type { CachedRules } from './answer-cache.js';
import { FilterList } from './filter-list.js';
import { type LostGrant, RuleFiller } from './rule-filler.js';

const NO_RULES: readonly FileRule[] = [];

export type Access = 'read' | 'write';

/** One client's read or write rules. */
export interface ClientRules extends CachedRules {
  readonly lostGrants: readonly LostGrant[];
}

/** The denies or the grants of a user, of a role or of the patterns, for one kind of access. */
interface Group {
  /** The lines that are the same for every client. They are indexed once. */
  readonly common: FilterList<FileRule>;
  /** The lines with placeholders, which are filled for each client. */
  readonly personal: readonly FileRule[];
}

interface Section {
  readonly denies: Group;
  readonly grants: Group;
}

/** One version of an ACL file, read in one dialect. Rules that several clients share are indexed once, on first use. */
export class AclTable {
  private readonly sections = {
    read: new Map<readonly FileRule[], Section>(),
    write: new Map<readonly FileRule[], Section>(),
  };

  constructor(
    private readonly rules: AclRules,
    private readonly dialect: Dialect,
  ) {}

  /** The order is Mosquitto's, with the roles' denies after the user's denies, and their grants after its grants. */
  rulesFor(client: Client, access: Access): ClientRules {
    const { username } = client;
    const { users, roles: roleRules } = this.rules;
    const user = this.sectionOf(users.get(username === '' ? undefined : username) ?? NO_RULES, access);
    const patterns = this.sectionOf(this.rules.patterns, access);
    const roles = rolesOf(client).flatMap((role) => {
      const rules = roleRules.get(role);
      return rules ? [this.sectionOf(rules, access)] : [];
    });
    // As in Mosquitto, a client with `+` or `#` in its name or id gets no grant from any pattern. The denies still
    // apply, since a later source could otherwise allow what they forbid.
    const hasWildcardInName = /[+#]/.test(placeholderText(client, 'clientid') + (username ?? ''));
    const steps = [
      [user.denies],
      roles.map(({ denies }) => denies),
      [user.grants],
      roles.map(({ grants }) => grants),
      [patterns.denies],
      hasWildcardInName ? [] : [patterns.grants],
    ];

    const filler = new RuleFiller(client, TOPIC_PLACEHOLDER, this.dialect);
    const lists = steps.flatMap((groups) => [
      ...groups.map(({ common }) => common),
      new FilterList(groups.flatMap(({ personal }) => personal.flatMap((rule) => filler.fill(rule)))),
    ]);
    const { lostGrants } = filler;
    return { lists: lists.filter(({ items }) => items.length > 0), answers: undefined, lostGrants };
  }

  private sectionOf(rules: readonly FileRule[], access: Access): Section {
    let section = this.sections[access].get(rules);
    if (!section) {
      section = {
        denies: this.groupOf(rules.filter(({ allow }) => !allow)),
        grants: this.groupOf(rules.filter((rule) => rule.access === access || rule.access === 'readwrite')),
      };
      this.sections[access].set(rules, section);
    }
    return section;
  }

  private groupOf(rules: readonly FileRule[]): Group {
    const inDialect = (rule: FileRule): FileRule => {
      const filter = this.dialect.spell(rule.filter, 'subscribe');
      return filter === rule.filter ? rule : { ...rule, filter };
    };
    return {
      common: new FilterList(rules.filter(({ hasPlaceholder }) => !hasPlaceholder).map(inDialect)),
      personal: rules.filter(({ hasPlaceholder }) => hasPlaceholder),
    };
  }
}
