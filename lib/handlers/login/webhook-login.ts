import { isUtf8 } from 'node:buffer';
import { parseOwnAcl } from '../acl/own-acl-format.js';
import { describeClient, STATUS, Webhook, type WebhookOptions } from '../webhook.js';
import { loginHandler } from './any-login.js';
import { hasCredentials, type Login, type LoginHandler, type NoLogin } from './method.js';

function expiryOf(seconds: unknown): number | undefined {
  if (seconds === undefined || seconds === null) return undefined;
  if (typeof seconds === 'number') return seconds * 1000;
  throw new Error("the login webhook's expire_at is not a number");
}

/** Logins judged by an HTTP back end, with EMQX 5's replies. */
export function webhookLogin(options: WebhookOptions): LoginHandler {
  const webhook = new Webhook('login webhook', options);
  return loginHandler([
    {
      name: 'webhook',
      bringsRights: true,
      async check(client, request): Promise<Login | NoLogin> {
        const { username = '', password = Buffer.alloc(0) } = request;
        if (!hasCredentials(request) && !client.certificate)
          return { because: 'the client showed no credentials' };
        // JSON would turn many such passwords into the same one.
        if (!isUtf8(password)) return { because: 'the password is not UTF-8' };

        const reply = await webhook.ask(
          JSON.stringify({ ...describeClient(client), username, password: password.toString() }),
        );
        if (reply.result !== 'allow')
          return {
            because: `it answered ${reply[STATUS] ?? reply.result}`,
            isFinal: reply.result === 'deny',
          };
        return {
          username: username === '' ? undefined : username,
          isSuperuser: reply.is_superuser === true,
          expiresAt: expiryOf(reply.expire_at),
          acl: parseOwnAcl(reply.acl, "the login webhook's acl"),
        };
      },
    },
  ]);
}
