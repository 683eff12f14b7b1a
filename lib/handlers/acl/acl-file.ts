import { basename } from 'node:path';
import type { Client, Subscription } from '../../api.js';
import { Reloading, type ReloadOptions } from '../../support/reloading.js';
import { readTextFile } from '../../support/text-file.js';
import { parseAclFile } from './acl-file-format.js';
import { type Access, AclTable } from './acl-table.js';
import { depthOf, intersect, samplesOf } from './filter-samples.js';
import { aclHandler } from './first-acl.js';
import { firstRule, type Layers, rememberedRule } from './layers.js';
import type { AclHandler, Decision, Judge, Publication } from './source.js';

export interface AclFileOptions extends ReloadOptions {
  readonly path: string;
}

/** Permissions from Mosquitto's ACL file. Throws if the file is broken. */
export function aclFile(options: AclFileOptions): AclHandler {
  const { path } = options;
  const name = basename(path);
  const file = new Reloading([path], () => new AclTable(parseAclFile(readTextFile(path), path)), options);
  return aclHandler([
    { judgeFor: (client): Judge => new FileJudge(name, file, client), reload: file.reload.bind(file) },
  ]);
}

class FileJudge implements Judge {
  /** The version of the file that `read` and `write` are from. */
  private version = 0;
  private read: Layers | undefined;
  private write: Layers | undefined;

  constructor(
    readonly name: string,
    private readonly file: Reloading<AclTable>,
    private readonly client: Client,
  ) {}

  publish({ topic }: Publication): Decision | undefined {
    return rememberedRule(this.layers('write'), topic);
  }

  deliver({ topic }: Publication): Decision | undefined {
    return rememberedRule(this.layers('read'), topic);
  }

  subscribe({ topic: filter, share }: Subscription): Decision | undefined {
    const layers = this.layers('read');
    const rules = layers.flatMap(({ items }) => items);
    const depth = rules.reduce((deepest, rule) => Math.max(deepest, depthOf(rule.filter)), 0);
    const decisionsOn = (part: string | undefined): (Decision | undefined)[] =>
      samplesOf(part, depth).map((topic) => firstRule(layers, topic));
    const decisionsUnder = (allow: boolean): (Decision | undefined)[] =>
      rules
        .filter((rule) => rule.allow === allow)
        .flatMap((rule) => decisionsOn(intersect(filter, rule.filter)));

    const overall = decisionsOn(filter);
    const isDecidedWhole = overall.every(Boolean);
    if (share === undefined) {
      return decisionsUnder(true).find((one) => one?.allow) ?? (isDecidedWhole ? overall[0] : undefined);
    }
    // A message withheld from one member of a group would be lost to them all.
    const denial = decisionsUnder(false).find((one) => one?.allow === false);
    if (denial)
      return { allow: false, rule: `${denial.rule}, and a shared subscription must be readable in full` };
    return isDecidedWhole ? overall[0] : undefined;
  }

  private layers(access: Access): Layers {
    const { current, version } = this.file;
    if (version !== this.version) {
      this.version = version;
      this.read = this.write = undefined;
    }
    if (access === 'read') return (this.read ??= current.layersFor(this.client, access));
    return (this.write ??= current.layersFor(this.client, access));
  }
}
