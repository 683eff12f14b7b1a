// Runs the gates of one hook, such as every handler's `authPublish`, and turns their return values and errors into a
// Refusal or a GateFailure.

import { TurnedAway } from '../queue/queue.js';
import { Reason } from '../wire/reason-codes.js';
import { maskTokens } from '../wire/tokens.js';
import { CloseError } from './close-reason.js';
import type { Deadlines } from './deadlines.js';
import type { GateName, HookFailure, Peer } from './handler.js';
import { failureOf, isThenable, type NamedHandler, type ObserverList } from './observer-list.js';

/** A gate's denial, validated and with its defaults filled in. `Verdict` in handler.ts describes the fields. */
export interface Refusal {
  readonly reason: string;
  readonly kind?: string | undefined;
  readonly handler: string;
  readonly code: number;
  readonly disconnect: boolean;
  readonly later?: boolean;
}

/** The result of a chain of gates: the first denial, or undefined if every gate allowed. */
export type GateResult = Refusal | undefined;

/**
 * A gate threw, timed out, returned an invalid value or made an invalid edit. Unlike a denial, this always closes the
 * connection without acknowledging the packet, so that the sender retries.
 */
export class GateFailure extends CloseError {
  constructor(readonly failure: HookFailure) {
    const { hook, handler, message } = failure;
    super(
      'hook-failed',
      'proxy',
      `${hook}${handler === undefined ? '' : ` of ${handler}`} failed: ${message}`,
    );
  }

  static illegalEdit(hook: GateName, error: unknown): GateFailure {
    const message = `the edited packet is illegal: ${failureOf(hook, undefined, error).message}`;
    return new GateFailure({ hook, handler: undefined, message, stack: undefined });
  }
}

interface BoundGate<Source, Subject> extends NamedHandler {
  readonly call: (source: Source, subject: Subject) => unknown;
}

/**
 * The gates that the handlers have for one hook, in order. The chain runs synchronously until a gate returns a
 * promise. `Subject` is the gate's second argument, such as the message.
 */
export class GateChain<Source extends Peer, Subject> {
  /** Whether any handler has this gate. Callers test it first, so that an unused hook costs nothing. */
  readonly active: boolean;
  private readonly gates: BoundGate<Source, Subject>[];

  constructor(
    readonly hook: GateName,
    handlers: readonly NamedHandler[],
    private readonly deadlines: Deadlines,
    private readonly latency: ObserverList<'latency'>,
  ) {
    this.gates = handlers.flatMap(({ name, handler }) => {
      const gate = handler[hook] as BoundGate<Source, Subject>['call'] | undefined;
      return gate ? [{ name, handler, call: gate.bind(handler) }] : [];
    });
    this.active = this.gates.length > 0;
  }

  handlerAt(index: number): NamedHandler | undefined {
    return this.gates[index];
  }

  /** Runs the gates from index `from` up to, but not including, `until`. Throws, or rejects with, a GateFailure. */
  run(
    source: Source,
    subject: Subject,
    from = 0,
    until = this.gates.length,
  ): GateResult | Promise<GateResult> {
    for (let index = from, gate; index < until && (gate = this.gates[index]); index++) {
      try {
        const verdict = gate.call(source, subject);
        if (allows(verdict)) continue;
        if (isThenable(verdict)) return this.awaitGate(verdict, gate.name, source, subject, index + 1, until);
        return refusalOf(verdict, gate.name);
      } catch (error) {
        throw this.failure(gate.name, error);
      }
    }
    return undefined;
  }

  /** Waits for an async gate, subject to the hook timeout, and then continues the chain at index `next`. */
  private awaitGate(
    pending: PromiseLike<unknown>,
    name: string,
    source: Source,
    subject: Subject,
    next: number,
    until: number,
  ): Promise<GateResult> {
    return new Promise((resolve, reject) => {
      const wait = this.deadlines.begin(() => {
        reject(this.failure(name, `it gave no answer within ${this.deadlines.limit} ms`));
      });
      const fail = (error: unknown): void => {
        this.deadlines.end(wait);
        reject(error instanceof GateFailure ? error : this.failure(name, error));
      };
      pending.then((verdict) => {
        if (!this.deadlines.end(wait)) return;
        if (this.latency.active) this.latency.notify(source, this.hook, performance.now() - wait.since);
        try {
          resolve(allows(verdict) ? this.run(source, subject, next, until) : refusalOf(verdict, name));
        } catch (error) {
          fail(error);
        }
      }, fail);
    });
  }

  private failure(name: string, error: unknown): GateFailure {
    return Object.assign(new GateFailure(failureOf(this.hook, name, error)), { cause: error });
  }
}

function allows(verdict: unknown): boolean {
  return verdict === undefined || verdict === true;
}

/** Converts a verdict that does not allow into a Refusal. Throws a TypeError if the verdict is malformed. */
function refusalOf(verdict: unknown, handler: string): Refusal {
  const fields = verdict === false ? { deny: 'not authorized' } : (verdict ?? {});
  const { deny, kind, code = Reason.notAuthorized, disconnect, later } = fields as Record<string, unknown>;
  if (typeof deny !== 'string') throw new TypeError('it must return nothing, a boolean or { deny: "why" }');
  if (typeof code !== 'number') throw new TypeError('it denied with a code that is not a number');
  if (kind !== undefined && typeof kind !== 'string')
    throw new TypeError('it denied with a kind that is not a string');
  return {
    reason: maskTokens(deny),
    kind,
    handler,
    code,
    disconnect: Boolean(disconnect),
    later: Boolean(later),
  };
}

/**
 * Whether `text` contains `secret`. A secret shorter than 8 characters must match as a whole word. Otherwise a
 * password such as `p` would be found in almost every message.
 */
function containsSecret(text: string, secret: string): boolean {
  if (secret.length >= 8) return text.includes(secret);
  const pieces = secret === '' ? [] : text.split(secret);
  return pieces.slice(1).some((after, index) => !/\w$/.test(pieces[index] ?? '') && !/^\w/.test(after));
}

/**
 * Replaces the message of a GateFailure if it contains one of the client's secrets. Errors often quote their input,
 * and the input of `authConnect` includes the password. The whole message is replaced, because masking only the
 * secret in a well-known sentence would reveal it. Errors from the proxy's own queues never quote input, so they are
 * kept.
 */
export function withoutSecrets(error: unknown, secrets: readonly (Buffer | undefined)[]): unknown {
  if (!(error instanceof GateFailure) || error.cause instanceof TurnedAway) return error;
  const { message, stack } = error.failure;
  if (!secrets.some((secret) => secret && containsSecret(message, secret.toString()))) return error;
  const withheld = "its message is withheld, since it holds the client's secret";
  return new GateFailure({ ...error.failure, message: withheld, stack: stack?.replace(message, withheld) });
}
