import type { Handler } from '../api.js';

/** Gives the broker these credentials in place of each client's own. */
export function brokerCredentials({
  username,
  password,
}: {
  readonly username: string;
  readonly password?: string | undefined;
}): Handler {
  return {
    name: 'broker-credentials',
    authConnect(_client, request): void {
      request.username = username;
      request.password = password === undefined ? undefined : Buffer.from(password);
    },
  };
}
