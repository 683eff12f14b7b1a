import { basename } from 'node:path';
import { type Client, type Subscription, topicMatches } from '../../api.js';
import { Reloading, type ReloadOptions } from '../../support/reloading.js';
import type { FileReader } from '../../support/file-snapshot.js';
import type { Steps } from '../../support/steps.js';
import { isHttp } from '../../packets/clients.js';
import { type AclRules, parseAclFile } from './acl-file-format.js';
import { type Access, AclTable, type ClientRules } from './acl-table.js';
import { AnswerCache } from './answer-cache.js';
import { type AclHandler, aclHandler } from './acl-handler.js';
import { decideFilter } from './filter-decision.js';
import { lostGrantFor } from './rule-filler.js';
import type { Dialect, Use } from '../../names/dialects.js';
import { describeIdentity, type Memberships } from '../../policy/identity.js';
import { perDialect } from '../../names/broker-name.js';
import { matchesAnySpelling } from '../../names/request-spellings.js';
import type { Decision, ClientAcl, Publication } from '../../policy/acl.js';

const NO_ROLES: readonly string[] = [];

interface Version {
  readonly rules: AclRules;
  readonly tableFor: (dialect: Dialect) => AclTable;
  readonly answers: AnswerCache;
}

export interface AclFileOptions extends ReloadOptions {
  readonly path: string;
}

/** Permissions from Mosquitto's ACL file. Throws if the file is broken. */
export function aclFile(options: AclFileOptions): AclHandler {
  const { path } = options;
  const name = basename(path);
  const load = function* (files: FileReader): Steps<Version> {
    const rules = yield* parseAclFile(files.bytes(path), path);
    for (const warning of rules.warnings) options.logger?.warn({}, warning);
    return {
      rules,
      tableFor: perDialect((dialect) => new AclTable(rules, dialect)),
      answers: new AnswerCache(),
    };
  };
  const file = new Reloading<Version>(load, options, 'acl');
  const memberships: Memberships = {
    rolesOf: (username = '') => file.current.rules.members.get(username) ?? NO_ROLES,
  };
  return aclHandler([
    {
      forClient: (client, dialect): ClientAcl => new FileAcl(name, file, client, dialect),
      file,
      memberships,
    },
  ]);
}

class FileAcl implements ClientAcl {
  /** The version of the file that `read` and `write` are from. */
  private version = 0;
  private read: ClientRules | undefined;
  private write: ClientRules | undefined;
  private readonly isHttp: boolean;

  constructor(
    readonly name: string,
    private readonly file: Reloading<Version>,
    private readonly client: Client,
    private readonly dialect: Dialect,
  ) {
    this.isHttp = isHttp(client);
  }

  publish({ topic }: Publication): Decision | undefined {
    const rules = this.rules('write');
    if (!this.isHttp) return this.file.current.answers.firstRule(rules, topic);
    return rules.lists
      .flatMap(({ items }) => items)
      .find(
        ({ allow, filter }) => topicMatches(filter, topic) || (!allow && matchesAnySpelling(filter, topic)),
      );
  }

  deliver({ topic }: Publication): Decision | undefined {
    return this.file.current.answers.firstRule(this.rules('read'), topic);
  }

  subscribe(subscription: Subscription): Decision | undefined {
    return decideFilter(this.rules('read').lists, subscription);
  }

  explainNoGrant(use: Use, topic: string): string[] {
    const lost = lostGrantFor(this.rules(use === 'publish' ? 'write' : 'read').lostGrants, topic);
    return this.file.current.rules.roles.size > 0 ? [...lost, describeIdentity(this.client)] : lost;
  }

  private rules(access: Access): ClientRules {
    const { client, file } = this;
    if (file.version !== this.version) {
      this.version = file.version;
      this.read = this.write = undefined;
    }
    if (access === 'read')
      return (this.read ??= file.current.tableFor(this.dialect).rulesFor(client, access));
    return (this.write ??= file.current.tableFor(this.dialect).rulesFor(client, access));
  }
}
