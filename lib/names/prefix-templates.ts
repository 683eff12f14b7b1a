// Each check returns its template, or throws an Error that says what was expected.

function demand(holds: boolean, what: string): void {
  if (!holds) throw new Error(`expected ${what}`);
}

export function checkedTopicPrefix(template: string): string {
  // Taken as text, `${username}` would put every tenant in one tree.
  demand(!/%(?![uc])|[{}]/.test(template), 'no placeholders but %u and %c');
  demand(template.endsWith('/'), 'a prefix that ends in /, or one tenant could be the start of another');
  demand(!/[+#\0]/.test(template), 'a prefix without + or #');
  demand(
    !/%[uc][^/]*%[uc]/.test(template),
    'at most one placeholder in a level, or two clients could get one prefix',
  );
  return template;
}

export function checkedClientIdPrefix(template: string): string {
  demand(!/[%{}]/.test(template.replace('%u', '')), 'no placeholder but one %u');
  demand(!/%u(?![!-/:-@[-`|~])/.test(template), 'a separator after %u, such as : or -');
  return template;
}
