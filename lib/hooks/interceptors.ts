import { GateFailure } from './gate-chain.js';
import type { Client, Leaving } from './handler.js';
import { failureOf, isThenable, type NamedHandler } from './observer-list.js';

/** What an `intercept` hook asked for, after validation, with the name of its handler. */
export type InterceptAction = { readonly handler: string } & (
  | { readonly kind: 'drop'; readonly reason: string }
  | { readonly kind: 'replace'; readonly bytes: Buffer }
  | { readonly kind: 'cut'; readonly reason: string; readonly after: number }
);

function actionOf(answer: unknown, handler: string): InterceptAction {
  const { drop, bytes, cut, after = 0 } = (answer ?? {}) as Record<string, unknown>;
  if (typeof drop === 'string') return { kind: 'drop', reason: drop, handler };
  // The bytes are copied, because the handler may change its buffer before they are written.
  if (bytes instanceof Uint8Array && bytes.length > 0)
    return { kind: 'replace', bytes: Buffer.from(bytes), handler };
  if (typeof cut === 'string' && typeof after === 'number' && Number.isInteger(after) && after >= 0)
    return { kind: 'cut', reason: cut, after, handler };
  throw new TypeError('it must return nothing, { drop: "why" }, { bytes } or { cut: "why", after }');
}

/**
 * Runs the handlers' `intercept` hooks in order, and stops at the first one that returns an action. The hook timeout
 * does not apply, because delaying a packet is one of the purposes of `intercept`.
 */
export class Interceptors {
  readonly active: boolean;
  private readonly handlers: readonly NamedHandler[];

  constructor(handlers: readonly NamedHandler[]) {
    this.handlers = handlers.filter(({ handler }) => 'intercept' in handler);
    this.active = this.handlers.length > 0;
  }

  /** Returns the action to take, or undefined to send the packet unchanged. Throws, or rejects with, a GateFailure. */
  run(
    client: Client,
    packet: Leaving,
    waited: number,
    from = 0,
  ): InterceptAction | undefined | Promise<InterceptAction | undefined> {
    const next = this.handlers[from];
    if (!next) return undefined;
    const { name, handler } = next;
    const fail = (error: unknown): never => {
      throw error instanceof GateFailure ? error : new GateFailure(failureOf('intercept', name, error));
    };
    const settle = (answer: unknown): ReturnType<Interceptors['run']> =>
      answer === undefined ? this.run(client, packet, waited, from + 1) : actionOf(answer, name);
    try {
      const answer: unknown = handler.intercept?.(client, packet, waited);
      return isThenable(answer) ? Promise.resolve(answer).then(settle).catch(fail) : settle(answer);
    } catch (error) {
      return fail(error);
    }
  }
}
