import { GateFailure } from './gate-chain.js';
import type { Client, Leaving } from './handler.js';
import { failureOf, isThenable, type NamedHandler } from './observer-list.js';

export type InterceptAction = { readonly handler: string } & (
  | { readonly kind: 'drop'; readonly reason: string }
  | { readonly kind: 'replace'; readonly bytes: Buffer }
  | { readonly kind: 'cut'; readonly reason: string; readonly after: number }
);

function actOf(answer: unknown, handler: string): InterceptAction {
  const { drop, bytes, cut, after = 0 } = (answer ?? {}) as Record<string, unknown>;
  if (typeof drop === 'string') return { kind: 'drop', reason: drop, handler };
  // A copy, since the handler may change its own before this is written.
  if (bytes instanceof Uint8Array && bytes.length > 0)
    return { kind: 'replace', bytes: Buffer.from(bytes), handler };
  if (typeof cut === 'string' && typeof after === 'number' && Number.isInteger(after) && after >= 0)
    return { kind: 'cut', reason: cut, after, handler };
  throw new TypeError('it returned neither nothing, { drop: "why" }, { bytes } nor { cut: "why", after }');
}

/** Every handler's `intercept`, in order. The first that acts is the last that is asked. No timeout applies. */
export class Interceptors {
  readonly active: boolean;
  private readonly handlers: readonly NamedHandler[];

  constructor(handlers: readonly NamedHandler[]) {
    this.handlers = handlers.filter(({ handler }) => 'intercept' in handler);
    this.active = this.handlers.length > 0;
  }

  /** Throws, or rejects with, a GateFailure. */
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
      answer === undefined ? this.run(client, packet, waited, from + 1) : actOf(answer, name);
    try {
      const answer: unknown = handler.intercept?.(client, packet, waited);
      return isThenable(answer) ? Promise.resolve(answer).then(settle).catch(fail) : settle(answer);
    } catch (error) {
      return fail(error);
    }
  }
}
