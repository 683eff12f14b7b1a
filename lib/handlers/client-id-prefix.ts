import { type Handler, maskTokens, type Verdict } from '../api.js';
import { checkedClientIdPrefix } from '../names/prefix-templates.js';

/** Puts a prefix, such as `%u:`, before each client id, so that tenants cannot take over each other's sessions. */
export function clientIdPrefix({ template }: { readonly template: string }): Handler {
  const [before = '', after] = checkedClientIdPrefix(template).split('%u');
  const separator = after?.charAt(0) ?? '';
  // The separator is escaped in the user name. Otherwise the user `a` with the id `b-c` would get the same id as the
  // user `a-b` with the id `c`.
  const escape = (name: string): string =>
    name
      .replaceAll('%', '%25')
      .replaceAll(separator, () => `%${separator.charCodeAt(0).toString(16).toUpperCase()}`);

  return {
    name: 'client-id-prefix',
    authConnect({ username }, request): Verdict {
      if (after !== undefined && !username) return { deny: `it has no user name for ${template}` };
      if (after !== undefined && maskTokens(username) !== username)
        return { deny: `its user name is a token, which ${template} would show in the broker's log` };
      // An empty id asks the broker to assign one. With a prefix, all such clients would have the same id.
      if (request.clientId === '') return undefined;
      request.clientId =
        (after === undefined ? before : before + escape(username ?? '') + after) + request.clientId;
      return undefined;
    },
  };
}
