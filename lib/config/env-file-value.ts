// One value of an env file. A shell, Docker, systemd and Compose each have their own reading: this takes the one that
// can have been meant, and refuses a value where two can. No error quotes the value, which may be a secret.

export const SYNTAX = 'expected NAME=value, with any quotes straight and closed';
const AS_TEXT = 'if it is plain text, put the value in single quotes';

const COMMENT = /(?:[^\S\n]+#.*)?[^\S\n]*(?:\n|$)/y;
/** A comment needs a space before it, since topics end in `#`. A line goes on after `\`, unless the next stands alone. */
const UNQUOTED = /(?:\\\n(?![^\S\n]*(?:(?:export )?\w+=|[#;\n]|$))|(?![^\S\n]+#)[^\n])*/y;
/** Of a value that starts with a quote. */
const PIECE = /'([^']*)'|"((?:[^"\\]|\\[^])*)"|\\([^])|((?:\$\{[^}\s]*\}|[^\s"'\\#;&|<>()])+)/y;
const SPECIAL = /\\[^]|\$\{[^}]*\}|\$[A-Za-z_]\w*|\$[$({]|`[^`]*`/g;

const CRYPT_HASH = /^(?:[^\s:$]+:|PBKDF2)?\$(?:\d\w?|sha\d+|argon2\w*)\$[\w$./+=,-]+$/;
const WINDOWS_PATH = /^(?:[A-Za-z]:|\.\.?|\\\\[\w.-]+(?=\\\w))\\/;
const JSON_TEXT = /^\s*(?:\{\s*\\?"|\[\s*(?:\\?"|\{))/;
const SHELL_WORD = /^(?:[^\s"']|"[^"]*"|'[^']*')*$/;

export interface Scope {
  /** What `${NAME}` stands for. */
  expand(name: string): string | undefined;
  isEarlier(name: string): boolean;
  isSet(name: string): boolean;
  /** For a setting, to be empty is to be off. */
  readonly isSetting: boolean;
  readonly isSecret: boolean;
}

function matchAt(pattern: RegExp, text: string, at: number): RegExpExecArray | null {
  pattern.lastIndex = at;
  return pattern.exec(text);
}

function braced(form: string, scope: Scope): string {
  const [, name = '', rest = ''] = /^\$\{(\w*)([^]*)\}$/.exec(form) ?? [];
  if (/[a-z]/.test(name) && /^[\w.-]*$/.test(rest)) {
    if (!scope.isEarlier(name)) return form;
    throw new Error(`only upper-case names expand; rename the variable, or ${AS_TEXT}`);
  }
  const [known, colon, operator, fallback = ''] = /^(?:(:?)([?-])([^$`"'\\]*))?$/.exec(rest) ?? [];
  if (known === undefined || !/^[A-Z_][A-Z\d_]*$/.test(name))
    throw new Error(`only \${NAME}, \${NAME:-default} and \${NAME:?} expand, in upper case; ${AS_TEXT}`);
  const value = scope.expand(name);
  if (operator === '-' && (colon ? !value : value === undefined)) return fallback;
  if (value === undefined) throw new Error(`\${${name}} is not set; set it, or ${AS_TEXT}`);
  if (value.trim() === '' && (scope.isSetting || colon))
    throw new Error(`\${${name}} is empty; set it, or write \${${name}:-} if it may be`);
  return value;
}

/** `before` and `after` are the rest of the text. */
function dollar(form: string, before: string, after: string, scope: Scope): string {
  if (form.endsWith('}')) return braced(form, scope);
  // Nobody means a shell's process id.
  if (form === '$$') return form;
  if (form === '${') throw new Error(`a \${ is not closed; ${AS_TEXT}`);
  if (form === '$(' || form.startsWith('`'))
    throw new Error(`no command is run; set the variable in the environment, or ${AS_TEXT}`);
  const isTopic =
    form === '$SYS' ? /^(?:[/,]|$)/.test(after) : /[a-z]/.test(form) && !scope.isSet(form.slice(1));
  const isInPassword = /[A-Za-z\d$]$/.test(before) && !form.includes('_') && !scope.isSet(form.slice(1));
  if (isTopic || isInPassword) return form;
  throw new Error(`$NAME expands in some tools and not in others; write \${NAME}, or ${AS_TEXT}`);
}

/** `form` is a backslash and the character after it, in `text`. */
function escaped(form: string, text: string, isQuoted: boolean): string {
  if (form === '\\\n') return '';
  if (isQuoted && /["\\$`]/.test(form.charAt(1))) return form.charAt(1);
  if (WINDOWS_PATH.test(text) || JSON_TEXT.test(text) || text.startsWith('-----')) return form;
  // Nobody escapes a letter.
  if (isQuoted || /[\p{L}\p{N}]/u.test(form)) return form;
  throw new Error(
    'a shell drops this backslash, and Docker keeps it; put the value, as it is meant, in single quotes',
  );
}

function interpreted(text: string, isQuoted: boolean, scope: Scope): string {
  if (CRYPT_HASH.test(text)) return text;
  if (scope.isSecret && /^\$(?:[a-z_]\w*|\{\w*[a-z]\w*\})$/.test(text))
    throw new Error(`only an upper-case \${NAME} expands; ${AS_TEXT}`);
  return text.replace(SPECIAL, (form: string, at: number) => {
    if (!isQuoted && form === '\\$' && WINDOWS_PATH.test(text) && text[at + 2] === '{')
      throw new Error('a shell reads \\$ as $; write the path with /');
    return form.startsWith('\\')
      ? escaped(form, text, isQuoted)
      : dollar(form, text.slice(0, at), text.slice(at + form.length), scope);
  });
}

function unquoted(text: string, scope: Scope): string {
  if (/^[“‘„]/.test(text)) throw new Error(SYNTAX);
  if (/["']/.test(text) && SHELL_WORD.test(text.replace(/\\\n|\$\{[^}]*\}/g, '')) && !JSON_TEXT.test(text))
    throw new Error(
      'a shell drops the quotes within it, and Docker keeps them; put quotes around the whole value',
    );
  if (/^~(?:\/|$)/.test(text)) throw new Error(`only a shell expands ~; write \${HOME}, or ${AS_TEXT}`);
  if (/\s;|;$|[\s;](?:export\s+)?[A-Z][A-Z\d]*_\w+=/.test(text))
    throw new Error(`a line has one variable, and a comment after it starts with #; ${AS_TEXT}`);
  if (/(?<!\\)\\$/.test(text) && !WINDOWS_PATH.test(text))
    throw new Error(
      `a shell joins the next line to it, and Docker does not; remove the backslash, or ${AS_TEXT}`,
    );
  return interpreted(text, false, scope);
}

/** The value that starts at `start`, just after its `=`, and where the next line starts. */
export function readValue(text: string, start: number, scope: Scope): [value: string, next: number] {
  let at = start + (matchAt(/[^\S\n]*(?=["'])/y, text, start)?.[0].length ?? 0);
  let value = '';
  if (/["']/.test(text.charAt(at))) {
    for (let piece; (piece = matchAt(PIECE, text, at)); at += piece[0].length) {
      const [, single, double, character, bare = ''] = piece;
      value +=
        single ?? character?.replace('\n', '') ?? interpreted(double ?? bare, double !== undefined, scope);
    }
  } else {
    const written = matchAt(UNQUOTED, text, at)?.[0] ?? '';
    value = unquoted(written.trim(), scope);
    at += written.length;
  }
  const end = matchAt(COMMENT, text, at);
  if (!end) throw new Error(SYNTAX);
  return [value, at + end[0].length];
}
