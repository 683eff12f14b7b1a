import type { AuthMethod } from '../../api.js';

export interface LoginCount {
  /** `none` if no one method decided: the client is anonymous, or several methods all refused it. */
  readonly method: AuthMethod | 'none';
  /** `error` means that the method could not decide, as when its back end is down. */
  readonly result: 'allowed' | 'denied' | 'error';
  count: number;
}

/** Counts logins for the metrics, once for each attempt. Every result that these methods can give starts at 0. */
export class LoginCounts {
  readonly rows: readonly LoginCount[];
  private readonly denyingMethod: LoginCount['method'];

  constructor(authMethods: readonly AuthMethod[]) {
    const methods = [...new Set(authMethods)];
    this.denyingMethod = (methods.length === 1 ? methods[0] : undefined) ?? 'none';
    this.rows = [
      ...[...methods, 'none' as const].map((method): LoginCount => ({ method, result: 'allowed', count: 0 })),
      { method: this.denyingMethod, result: 'denied', count: 0 },
      ...methods.map((method): LoginCount => ({ method, result: 'error', count: 0 })),
    ];
  }

  allowed(method: AuthMethod | undefined): void {
    this.add(method ?? 'none', 'allowed');
  }

  denied(): void {
    this.add(this.denyingMethod, 'denied');
  }

  failed(method: AuthMethod): void {
    this.add(method, 'error');
  }

  private add(method: LoginCount['method'], result: LoginCount['result']): void {
    const row = this.rows.find((known) => known.method === method && known.result === result);
    if (row) row.count++;
  }
}
