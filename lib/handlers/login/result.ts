import type { Client } from '../../api.js';

/** What became of the credentials that a client sent. `lapsed` ones are genuine, but outside their time. */
export type LoginResult = 'passed' | 'wrong' | 'lapsed' | 'not judged';

const stated = new WeakMap<Client, LoginResult>();

/** For a gate that knows more than its verdict can say. */
export function stateResult(client: Client, result: LoginResult): void {
  stated.set(client, result);
}

export function takeResult(client: Client): LoginResult | undefined {
  const result = stated.get(client);
  stated.delete(client);
  return result;
}
