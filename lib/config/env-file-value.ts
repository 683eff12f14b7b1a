// Parses one value of an env file. A shell, Docker, systemd and Compose all parse these files differently. Where only
// one interpretation is plausible, this parser uses it; where two are, it throws and says how to write the value. No
// error message quotes the value, which may be a secret.

export const SYNTAX_ERROR = 'expected NAME=value, with any quotes straight and closed';
const QUOTING_HINT = 'if it is plain text, put the value in single quotes';

/** What may follow a value: an optional comment, and the end of the line. */
const COMMENT = /(?:[^\S\n]+#.*)?[^\S\n]*(?:\n|$)/y;
/**
 * An unquoted value. `#` starts a comment only after a space, because topic filters end in `#`. A trailing `\`
 * continues the value on the next line, unless that line is empty, a comment or another assignment.
 */
const UNQUOTED = /(?:\\\n(?![^\S\n]*(?:(?:export )?\w+=|[#;\n]|$))|(?![^\S\n]+#)[^\n])*/y;
/** One piece of a value that starts with a quote: single-quoted text, double-quoted text, an escape, or bare text. */
const PIECE = /'([^']*)'|"((?:[^"\\]|\\[^])*)"|\\([^])|((?:\$\{[^}\s]*\}|[^\s"'\\#;&|<>()])+)/y;
/** The sequences that a shell would interpret: escapes, variables and command substitutions. */
const SPECIAL = /\\[^]|\$\{[^}]*\}|\$[A-Za-z_]\w*|\$[$({]|`[^`]*`/g;

// In these three kinds of value, a `$`, a backslash or a quote is meant literally.
const CRYPT_HASH = /^(?:[^\s:$]+:|PBKDF2)?\$(?:\d\w?|sha\d+|argon2\w*)\$[\w$./+=,-]+$/;
const WINDOWS_PATH = /^(?:[A-Za-z]:|\.\.?|\\\\[\w.-]+(?=\\\w))\\/;
const JSON_TEXT = /^\s*(?:\{\s*\\?"|\[\s*(?:\\?"|\{))/;
/** Text that a shell would read as a single word, with its quotes removed. */
const SHELL_WORD = /^(?:[^\s"']|"[^"]*"|'[^']*')*$/;

/** What the parser needs to know about the variable being read, and about the other variables. */
export interface Scope {
  /** The value that `${NAME}` expands to. */
  expand(name: string): string | undefined;
  /** Whether an earlier line, or an earlier env file, sets the variable. */
  isSetInFile(name: string): boolean;
  /** Whether an env file or the environment sets the variable. */
  isSet(name: string): boolean;
  /** Whether the variable is one of ours. An empty value turns a setting off, so an empty expansion is an error. */
  readonly isSetting: boolean;
  readonly isSecret: boolean;
}

function matchAt(pattern: RegExp, text: string, offset: number): RegExpExecArray | null {
  pattern.lastIndex = offset;
  return pattern.exec(text);
}

/** Expands `${NAME}`, `${NAME:-default}` or `${NAME:?}`. A lower-case name, as in `${username}`, is kept as text. */
function expandBraces(sequence: string, scope: Scope): string {
  const [, name = '', modifier = ''] = /^\$\{(\w*)([^]*)\}$/.exec(sequence) ?? [];
  if (/[a-z]/.test(name) && /^[\w.-]*$/.test(modifier)) {
    if (!scope.isSetInFile(name)) return sequence;
    throw new Error(`only upper-case names expand; rename the variable, or ${QUOTING_HINT}`);
  }
  const [validModifier, colon, operator, fallback = ''] =
    /^(?:(:?)([?-])([^$`"'\\]*))?$/.exec(modifier) ?? [];
  if (validModifier === undefined || !/^[A-Z_][A-Z\d_]*$/.test(name))
    throw new Error(`only \${NAME}, \${NAME:-default} and \${NAME:?} expand, in upper case; ${QUOTING_HINT}`);
  const value = scope.expand(name);
  if (operator === '-' && (colon ? !value : value === undefined)) return fallback;
  if (value === undefined) throw new Error(`\${${name}} is not set; set it, or ${QUOTING_HINT}`);
  if (value.trim() === '' && (scope.isSetting || colon))
    throw new Error(`\${${name}} is empty; set it, or write \${${name}:-} if it may be`);
  return value;
}

/** Interprets a sequence that starts with `$` or a backtick. `before` and `after` are the text around it. */
function interpretDollar(sequence: string, before: string, after: string, scope: Scope): string {
  if (sequence.endsWith('}')) return expandBraces(sequence, scope);
  // A shell would expand `$$` to its process id, which is never intended here.
  if (sequence === '$$') return sequence;
  if (sequence === '${') throw new Error(`a \${ is not closed; ${QUOTING_HINT}`);
  if (sequence === '$(' || sequence.startsWith('`'))
    throw new Error(`no command is run; set the variable in the environment, or ${QUOTING_HINT}`);
  // Topics such as `$SYS/#` and `$share/group/a`, and a `$` in the middle of a password, are literal text.
  const isTopic =
    sequence === '$SYS'
      ? /^(?:[/,]|$)/.test(after)
      : /[a-z]/.test(sequence) && !scope.isSet(sequence.slice(1));
  const isInPassword =
    /[A-Za-z\d$]$/.test(before) && !sequence.includes('_') && !scope.isSet(sequence.slice(1));
  if (isTopic || isInPassword) return sequence;
  throw new Error(`$NAME expands in some tools and not in others; write \${NAME}, or ${QUOTING_HINT}`);
}

/** Interprets `sequence`, which is a backslash and the next character. `text` is the text that contains it. */
function interpretEscape(sequence: string, text: string, isQuoted: boolean): string {
  if (sequence === '\\\n') return '';
  if (isQuoted && /["\\$`]/.test(sequence.charAt(1))) return sequence.charAt(1);
  if (WINDOWS_PATH.test(text) || JSON_TEXT.test(text) || text.startsWith('-----')) return sequence;
  // A letter or digit never needs escaping, so a backslash before one is literal.
  if (isQuoted || /[\p{L}\p{N}]/u.test(sequence)) return sequence;
  throw new Error(
    'a shell drops this backslash, and Docker keeps it; put the value, as it is meant, in single quotes',
  );
}

/** Expands the variables and escapes in unquoted or double-quoted text. */
function interpret(text: string, isQuoted: boolean, scope: Scope): string {
  if (CRYPT_HASH.test(text)) return text;
  if (scope.isSecret && /^\$(?:[a-z_]\w*|\{\w*[a-z]\w*\})$/.test(text))
    throw new Error(`only an upper-case \${NAME} expands; ${QUOTING_HINT}`);
  return text.replace(SPECIAL, (sequence: string, offset: number) => {
    if (!isQuoted && sequence === '\\$' && WINDOWS_PATH.test(text) && text[offset + 2] === '{')
      throw new Error('a shell reads \\$ as $; write the path with /');
    return sequence.startsWith('\\')
      ? interpretEscape(sequence, text, isQuoted)
      : interpretDollar(sequence, text.slice(0, offset), text.slice(offset + sequence.length), scope);
  });
}

function parseUnquoted(text: string, scope: Scope): string {
  if (/^[“‘„]/.test(text)) throw new Error(SYNTAX_ERROR);
  if (/["']/.test(text) && SHELL_WORD.test(text.replace(/\\\n|\$\{[^}]*\}/g, '')) && !JSON_TEXT.test(text))
    throw new Error(
      'a shell drops the quotes within it, and Docker keeps them; put quotes around the whole value',
    );
  if (/^~(?:\/|$)/.test(text)) throw new Error(`only a shell expands ~; write \${HOME}, or ${QUOTING_HINT}`);
  if (/\s;|;$|[\s;](?:export\s+)?[A-Z][A-Z\d]*_\w+=/.test(text))
    throw new Error(`a line has one variable, and a comment after it starts with #; ${QUOTING_HINT}`);
  if (/(?<!\\)\\$/.test(text) && !WINDOWS_PATH.test(text))
    throw new Error(
      `a shell joins the next line to it, and Docker does not; remove the backslash, or ${QUOTING_HINT}`,
    );
  return interpret(text, false, scope);
}

/** Reads the value that begins at `start`, just after its `=`. Also returns the offset of the next line. */
export function readValue(text: string, start: number, scope: Scope): [value: string, next: number] {
  let offset = start + (matchAt(/[^\S\n]*(?=["'])/y, text, start)?.[0].length ?? 0);
  let value = '';
  if (/["']/.test(text.charAt(offset))) {
    for (let piece; (piece = matchAt(PIECE, text, offset)); offset += piece[0].length) {
      const [, single, double, character, bare = ''] = piece;
      value +=
        single ?? character?.replace('\n', '') ?? interpret(double ?? bare, double !== undefined, scope);
    }
  } else {
    const raw = matchAt(UNQUOTED, text, offset)?.[0] ?? '';
    value = parseUnquoted(raw.trim(), scope);
    offset += raw.length;
  }
  const end = matchAt(COMMENT, text, offset);
  if (!end) throw new Error(SYNTAX_ERROR);
  return [value, offset + end[0].length];
}
