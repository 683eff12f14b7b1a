// The parsers of the ACL and password files, run synchronously on a string or on bytes.

import { parseAclFile } from '../../dist/lib/handlers/acl/acl-file-format.js';
import { parsePasswords } from '../../dist/lib/handlers/login/password-format.js';
import { runAtOnce } from '../../dist/lib/support/steps.js';

export function parseAclText(content, path) {
  return runAtOnce(parseAclFile(Buffer.from(content), path));
}

export function parsePasswordText(content, path) {
  return runAtOnce(parsePasswords(Buffer.from(content), path));
}
