import { basename } from 'node:path';
import { isValidFilter } from '../../api.js';
import { TOPIC_PLACEHOLDER } from '../../names/placeholder-syntax.js';
import type { Decision } from '../../policy/acl.js';
import type { Lines } from '../../support/lines.js';
import type { Steps } from '../../support/steps.js';
import { accentWarning, decodeLines } from '../../support/text-file.js';

const ACCESSES = ['read', 'write', 'readwrite', 'deny'] as const;

export interface FileRule extends Decision {
  readonly access: (typeof ACCESSES)[number];
  readonly filter: string;
  readonly hasPlaceholder: boolean;
}

export interface AclRules {
  /** The `topic` lines of each user; those above the first `user` or `role` are under undefined. */
  readonly users: UserRules;
  /** The `topic` lines of each role. */
  readonly roles: ReadonlyMap<string, readonly FileRule[]>;
  /** The roles that `member` lines give each user. */
  readonly members: ReadonlyMap<string, readonly string[]>;
  readonly patterns: readonly FileRule[];
  /** About lines that are valid, here as in Mosquitto, but probably do not do what their author meant. */
  readonly warnings: readonly string[];
}

const MAX_WARNINGS = 10;
const OWN_LINE = 'a comment needs a line of its own';
const PLACEHOLDER_AS_TEXT =
  "this placeholder is taken as text; only pattern lines and a role's topic lines have any, and those are %u, %c and ${claims.PATH}";
const PATTERN_IN_ROLE =
  'a pattern applies to every client, and not only to the role above it; write topic for the role, or put an empty line above the pattern';
const LIST_AS_NAME =
  'this is taken as one name with a comma in it; a member or role line cannot list several';

function splitWord(text: string): [word: string, rest: string] {
  const end = text.search(/\s/);
  return end === -1 ? [text, ''] : [text.slice(0, end), text.slice(end).trimStart()];
}

function splitLine(line: string): [keyword: string, rest: string] {
  const [keyword, rest] = splitWord(line.trim());
  return [keyword.toLowerCase(), rest];
}

function parseName(text: string, kind: 'user' | 'role'): string {
  if (text === '') throw new Error(`expected a ${kind} name`);
  // If a trailing comment became part of the name, the denies below it would not apply to the real user or role.
  if (/\s#(?!\d)/.test(text)) throw new Error(OWN_LINE);
  return text;
}

/** A user's `topic` lines take no placeholders, as in Mosquitto. */
function parseRule(text: string, rule: string, takesPlaceholders: boolean): FileRule {
  const [word, rest] = splitWord(text);
  const named = ACCESSES.find((access) => access === word.toLowerCase());
  // Mosquitto would grant a topic called "read" here, which nobody means.
  if (rest === '' && (named || word === '')) throw new Error('expected a topic filter');
  if (rest !== '' && !named) {
    throw new Error(
      rest.startsWith('#') && rest !== '#'
        ? OWN_LINE
        : `expected read, write, readwrite or deny, not "${word}"`,
    );
  }
  const filter = named ? rest : word;
  const plain = takesPlaceholders ? filter.replace(TOPIC_PLACEHOLDER, 'x') : filter;
  if (!isValidFilter(plain)) {
    throw new Error(
      /\s#/.test(filter) ? OWN_LINE : `in "${filter}", + and # must be whole levels, and # the last`,
    );
  }
  return {
    access: named ?? 'readwrite',
    filter,
    hasPlaceholder: plain !== filter,
    allow: named !== 'deny',
    rule,
  };
}

/**
 * Each user's `topic` lines. Only the line numbers of a user's sections are kept at first. Its rules are built when
 * they are first asked for, so users who are not connected take little memory.
 */
class UserRules {
  /** The line of each `user` line. The section for anonymous clients follows line 0. */
  private readonly sections = new Map<string | undefined, number | number[]>([[undefined, 0]]);
  private readonly built = new Map<string | undefined, readonly FileRule[]>();

  constructor(
    private readonly lines: Lines,
    private readonly fileName: string,
  ) {}

  addSection(user: string, number: number): void {
    const earlier = this.sections.get(user);
    if (Array.isArray(earlier)) earlier.push(number);
    else this.sections.set(user, earlier === undefined ? number : [earlier, number]);
  }

  /** Returns the same array each time. */
  get(user: string | undefined): readonly FileRule[] | undefined {
    const sections = this.sections.get(user);
    if (sections === undefined) return undefined;
    let rules = this.built.get(user);
    if (!rules) {
      rules = [sections].flat().flatMap((number) => this.rulesAfter(number));
      this.built.set(user, rules);
    }
    return rules;
  }

  private rulesAfter(userLine: number): FileRule[] {
    const rules: FileRule[] = [];
    for (let number = userLine + 1; number <= this.lines.count; number++) {
      const [keyword, rest] = splitLine(this.lines.at(number));
      if (keyword === 'user' || keyword === 'role') break;
      if (keyword === 'topic') rules.push(parseRule(rest, `${this.fileName}:${number}`, false));
    }
    return rules;
  }
}

function hasUnknownPlaceholder({ filter }: FileRule): boolean {
  return filter.replace(TOPIC_PLACEHOLDER, '').includes('${');
}

/** Collects the rules of a file, one line at a time. */
class AclParser implements AclRules {
  readonly users: UserRules;
  readonly roles = new Map<string, FileRule[]>();
  readonly members = new Map<string, string[]>();
  readonly patterns: FileRule[] = [];
  readonly warnings: string[] = [];
  /** The role whose section the present line is in. */
  private role: { readonly name: string; readonly rules: FileRule[] } | undefined;
  private previousKeyword = '';

  constructor(
    lines: Lines,
    private readonly fileName: string,
  ) {
    this.users = new UserRules(lines, fileName);
  }

  parseLine(line: string, number: number): void {
    const [keyword, rest] = splitLine(line);
    if (keyword === 'user') this.startUser(parseName(rest, 'user'), number);
    else if (keyword === 'role') this.startRole(parseName(rest, 'role'));
    else if (keyword === 'member') this.addMember(parseName(rest, 'user'));
    else if (keyword === 'topic') this.addTopic(rest, `${this.fileName}:${number}`);
    else if (keyword === 'pattern') this.addPattern(rest, `${this.fileName}:${number}`);
    else if (keyword !== '' && !keyword.startsWith('#'))
      // The line is not quoted, in case this is the password file, given by mistake.
      throw new Error('expected a line that starts with user, role, member, topic, pattern or #');
    // Groups from a directory may be named like `CN=ops,DC=acme`, which is not a list.
    if ((keyword === 'member' || keyword === 'role') && /^[^=]*,/.test(rest))
      this.warn(`${this.fileName}:${number}`, LIST_AS_NAME);
    this.previousKeyword = keyword;
  }

  private startUser(name: string, number: number): void {
    this.users.addSection(name, number);
    this.role = undefined;
  }

  private startRole(name: string): void {
    this.role = { name, rules: this.roles.get(name) ?? [] };
    this.roles.set(name, this.role.rules);
  }

  private addMember(user: string): void {
    if (!this.role) throw new Error('a member line must be in a role section, below a role line');
    const roles = this.members.get(user);
    if (roles) roles.push(this.role.name);
    else this.members.set(user, [this.role.name]);
  }

  private addTopic(text: string, place: string): void {
    const { role } = this;
    if (!role) {
      if (/%[uc]|\$\{/.test(parseRule(text, place, false).filter)) this.warn(place, PLACEHOLDER_AS_TEXT);
      return;
    }
    const rule = parseRule(text, `${place}, role ${role.name}`, true);
    if (hasUnknownPlaceholder(rule))
      throw new Error('expected no placeholders but %u, %c and ${claims.PATH}');
    role.rules.push(rule);
  }

  private addPattern(text: string, place: string): void {
    const rule = parseRule(text, place, true);
    this.patterns.push(rule);
    if (hasUnknownPlaceholder(rule)) this.warn(place, PLACEHOLDER_AS_TEXT);
    if (this.role && ['role', 'member', 'topic'].includes(this.previousKeyword))
      this.warn(place, PATTERN_IN_ROLE);
  }

  private warn(place: string, advice: string): void {
    if (this.warnings.length < MAX_WARNINGS) this.warnings.push(`${place}: ${advice}`);
  }
}

/** Reads Mosquitto's ACL file, which may also have roles, and checks every line. Errors name the line. */
export function* parseAclFile(bytes: Buffer, path: string): Steps<AclRules> {
  const name = basename(path);
  const lines = yield* decodeLines(bytes, path);
  const parser = new AclParser(lines, name);
  let accent: string | undefined;
  yield* lines.forEach((line, number) => {
    try {
      parser.parseLine(line, number);
    } catch (error) {
      throw new Error(`${path}:${number}: ${(error as Error).message}`, { cause: error });
    }
    accent ??= accentWarning(line, name, number);
  });
  if (accent !== undefined) parser.warnings.push(accent);
  return parser;
}
