import { type Client, type Handler, maskTokens, type Verdict } from '../api.js';
import { claimPathOf, placeholderName, TOPIC_PLACEHOLDER } from '../names/placeholder-syntax.js';
import { checkedClientIdPrefix } from '../names/prefix-templates.js';
import { reconnectIfRenewalChanges } from '../policy/rechecker.js';
import { claimProblem, singleValue } from '../policy/placeholders.js';

/** Text that MQTT cannot carry, or that would be encoded like other text. */
const NOT_ENCODABLE = /[\p{Cc}\p{Cs}\p{NChar}\uFFFD]/u;

/** Puts a prefix, such as `%u:`, before each client id, so that tenants cannot take over each other's sessions. */
export function clientIdPrefix({ template }: { readonly template: string }): Handler {
  const [before = '', after = ''] = checkedClientIdPrefix(template).split(TOPIC_PLACEHOLDER);
  const name = template.match(TOPIC_PLACEHOLDER)?.map(placeholderName)[0];
  const path = claimPathOf(name ?? '');
  const separator = after.charAt(0);
  // The separator is escaped in the value. Otherwise the user `a` with the id `b-c` would get the same id as the user
  // `a-b` with the id `c`.
  const escape = (value: string): string =>
    value
      .replaceAll('%', '%25')
      .replaceAll(separator, () => `%${separator.charCodeAt(0).toString(16).toUpperCase()}`);

  const prefixFor = (client: Client): string | { deny: string } => {
    if (name === undefined) return template;
    const value = singleValue(client, name) ?? '';
    const isToken = maskTokens(value) !== value;
    if (path !== undefined && (value === '' || isToken || NOT_ENCODABLE.test(value)))
      return { deny: `${template} cannot be filled, because ${claimProblem(client, path, true)}` };
    if (value === '') return { deny: `it has no user name for ${template}` };
    if (isToken)
      return { deny: `its user name is a token, which ${template} would show in the broker's log` };
    return before + escape(value) + after;
  };

  return {
    name: 'client-id-prefix',
    authConnect(client, request): Verdict {
      const prefix = prefixFor(client);
      if (typeof prefix !== 'string') return prefix;
      reconnectIfRenewalChanges(client, 'client id prefix', prefixFor);
      // An empty id asks the broker to assign one. With a prefix, all such clients would have the same id.
      if (request.clientId !== '') request.clientId = prefix + request.clientId;
      return undefined;
    },
  };
}
