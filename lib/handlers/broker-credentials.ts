import type { Handler } from '../api.js';
import { currentValue, type Renewable } from '../support/renewable.js';

/** Gives the broker these credentials in place of each client's own. A function is asked for each client. */
export function brokerCredentials({
  username,
  password,
}: {
  readonly username: Renewable<string>;
  readonly password?: Renewable<string> | undefined;
}): Handler {
  return {
    name: 'broker-credentials',
    authConnect(_client, request): void {
      request.username = currentValue(username);
      request.password = password === undefined ? undefined : Buffer.from(currentValue(password));
      request.hasProxyCredentials = true;
    },
  };
}
