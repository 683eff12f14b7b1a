import { maskTokens } from '../wire/tokens.js';
import type { Handler, HookFailure, HookName, Observers, Peer } from './handler.js';

export interface NamedHandler {
  readonly name: string;
  readonly handler: Handler;
}

export type FailureSink = (source: Peer, failure: HookFailure) => void;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

/** Describes an error that a hook threw, with any tokens in its message and stack masked. */
export function failureOf(hook: HookName, handler: string | undefined, error: unknown): HookFailure {
  if (error instanceof Error)
    return { hook, handler, message: maskTokens(error.message), stack: maskTokens(error.stack) };
  return {
    hook,
    handler,
    message: typeof error === 'string' ? maskTokens(error) : 'it threw a value that is not an Error',
    stack: undefined,
  };
}

type Observer = (source: Peer, first: unknown, second: unknown) => unknown;

/**
 * The observers that the handlers have for one hook. If an observer throws or rejects, the error goes to `onFailure`,
 * and affects neither the other observers nor the relay.
 */
export class ObserverList<Name extends keyof Observers> {
  /** Whether any handler has this observer. Callers test it first, so that an unused hook costs nothing. */
  readonly active: boolean;
  private readonly observers: { name: string; call: Observer }[];

  constructor(
    private readonly hook: Name,
    handlers: readonly NamedHandler[],
    private readonly onFailure: FailureSink,
  ) {
    this.observers = handlers.flatMap(({ name, handler }) => {
      const observer = handler[hook] as Observer | undefined;
      return observer ? [{ name, call: observer.bind(handler) }] : [];
    });
    this.active = this.observers.length > 0;
  }

  notify(...args: Parameters<Observers[Name]>): void;
  /** `first` and `second` are the hook's arguments. Rest parameters would allocate an array for every packet. */
  notify(source: Peer, first?: unknown, second?: unknown): void {
    for (const { name, call } of this.observers) {
      try {
        const result = call(source, first, second);
        if (isThenable(result)) this.catchRejection(result, source, name);
      } catch (error) {
        this.onFailure(source, failureOf(this.hook, name, error));
      }
    }
  }

  private catchRejection(result: PromiseLike<unknown>, source: Peer, name: string): void {
    result.then(undefined, (error: unknown) => {
      this.onFailure(source, failureOf(this.hook, name, error));
    });
  }
}
