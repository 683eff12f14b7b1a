import { TurnedAway } from '../queue/queue.js';
import { Reason } from '../wire/reason-codes.js';
import { maskTokens } from '../wire/tokens.js';
import { CloseError } from './close-reason.js';
import type { Deadlines } from './deadlines.js';
import type { GateName, HookFailure, Peer } from './handler.js';
import { failureOf, isThenable, type NamedHandler, type ObserverList } from './observer-list.js';

export interface Refusal {
  readonly reason: string;
  readonly kind?: string | undefined;
  readonly handler: string;
  readonly code: number;
  readonly disconnect: boolean;
  readonly later?: boolean;
}

/** Undefined allows. */
export type GateResult = Refusal | undefined;

/** A gate threw, hung or made no sense. That is not a denial: the connection ends and nothing is acknowledged. */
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

/** Every handler's gate of one kind, in order. It stays synchronous until a gate returns a promise. */
export class GateChain<Source extends Peer, Subject> {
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

  /** Runs the gates from `from`, and before `until`. Throws, or rejects with, a GateFailure. */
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
        if (isThenable(verdict)) return this.runAfter(verdict, gate.name, source, subject, index + 1, until);
        return refusalOf(verdict, gate.name);
      } catch (error) {
        throw this.failure(gate.name, error);
      }
    }
    return undefined;
  }

  private runAfter(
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

/** A short secret counts only as a whole word, or `p` would be found in every message. */
function quotes(text: string, secret: string): boolean {
  if (secret.length >= 8) return text.includes(secret);
  const pieces = secret === '' ? [] : text.split(secret);
  return pieces.slice(1).some((after, index) => !/\w$/.test(pieces[index] ?? '') && !/^\w/.test(after));
}

/**
 * A gate's error often quotes its input, and authConnect's input holds secrets. The whole message then goes,
 * since a gap in a known sentence would give the secret away.
 */
export function withoutSecrets(error: unknown, secrets: readonly (Buffer | undefined)[]): unknown {
  if (!(error instanceof GateFailure) || error.cause instanceof TurnedAway) return error;
  const { message, stack } = error.failure;
  if (!secrets.some((secret) => secret && quotes(message, secret.toString()))) return error;
  const withheld = "its message is withheld, since it holds the client's secret";
  return new GateFailure({ ...error.failure, message: withheld, stack: stack?.replace(message, withheld) });
}
