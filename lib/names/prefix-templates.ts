// Validates the templates of TOPIC_PREFIX and CLIENT_ID_PREFIX. Each function returns its template, or throws.

function expect(isTrue: boolean, what: string): void {
  if (!isTrue) throw new Error(`expected ${what}`);
}

export function checkedTopicPrefix(template: string): string {
  // `${username}` is not a placeholder here. As plain text, it would give every tenant the same prefix.
  expect(!/%(?![uc])|[{}]/.test(template), 'no placeholders but %u and %c');
  expect(template.endsWith('/'), 'a prefix that ends in /, or one tenant could be the start of another');
  expect(!/[+#\0]/.test(template), 'a prefix without + or #');
  expect(
    !/%[uc][^/]*%[uc]/.test(template),
    'at most one placeholder in a level, or two clients could get one prefix',
  );
  return template;
}

export function checkedClientIdPrefix(template: string): string {
  expect(!/[%{}]/.test(template.replace('%u', '')), 'no placeholder but one %u');
  expect(!/%u(?![!-/:-@[-`|~])/.test(template), 'a separator after %u, such as : or -');
  return template;
}
