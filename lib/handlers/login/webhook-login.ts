import { isUtf8 } from 'node:buffer';
import { isJsonObject } from '../../support/json.js';
import { parseOwnAcl } from '../acl/own-acl-format.js';
import { describeClient } from '../../policy/placeholders.js';
import type { Reply } from '../webhook/reply.js';
import { RequestTemplate } from '../webhook/request-template.js';
import { Webhook, type WebhookOptions } from '../webhook/webhook.js';
import { loginHandler } from './any-login.js';
import { attributesOf, isInMilliseconds, isEmqxTrue } from './emqx-fields.js';
import { hasCredentials, type Login, type LoginHandler, type LoginRefusal } from './method.js';

const NAME = 'login webhook';

function loginOf(
  username: string,
  { result, unexpected, fields }: Reply,
  isPasswordVerified: boolean,
): Login | LoginRefusal {
  if (result !== 'allow')
    return { reason: `it answered ${unexpected ?? result}`, isFinal: result === 'deny' };
  const expiry = fields.expire_at ?? undefined;
  if (expiry !== undefined && (typeof expiry !== 'number' || isInMilliseconds(expiry))) {
    const found = typeof expiry === 'number' ? 'seems to be in milliseconds' : 'is not a number';
    return { reason: `its expire_at ${found}; expected Unix seconds`, isFinal: true, result: 'not checked' };
  }
  return {
    username: username === '' ? undefined : username,
    claims: isJsonObject(fields.client_attrs) ? fields.client_attrs : undefined,
    isPasswordVerified,
    isSuperuser: isEmqxTrue(fields.is_superuser),
    expiresAt: expiry === undefined ? undefined : expiry * 1000,
    acl: parseOwnAcl(fields.acl, `the ${NAME}'s acl`),
    attributes: attributesOf(fields.client_attrs),
  };
}

/** Logins that an HTTP back end decides about, with the requests and replies of EMQX 5's HTTP authentication. */
export function webhookLogin(options: WebhookOptions): LoginHandler {
  const template = new RequestTemplate(NAME, options.url, options.body, ['password']);
  const webhook = new Webhook(NAME, 'login-webhook', options);
  const getsPassword =
    options.body === undefined || JSON.stringify([options.url, options.body]).includes('${password}');
  return loginHandler([
    {
      name: 'webhook',
      authMethod: 'webhook',
      mayBringAcl: true,
      async check(client, request): Promise<Login | LoginRefusal> {
        const { username = '', password = Buffer.alloc(0) } = request;
        if (!hasCredentials(request) && !client.certificate && client.proxiedCommonName === undefined)
          return { reason: 'the client showed no credentials' };
        // JSON would replace the invalid bytes, so that different passwords would look the same to the webhook.
        if (!isUtf8(password)) return { reason: 'the password is not UTF-8' };

        const question = template.fill(client, {
          ...describeClient(client),
          username,
          password: password.toString(),
        });
        if (!question) return { reason: "the client's name or id would change the URL's path" };
        return loginOf(username, await webhook.ask(question, client), getsPassword);
      },
    },
  ]);
}
