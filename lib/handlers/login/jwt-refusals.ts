// Explains why a token was refused: what it had, what was expected, and which setting decides. Only its issuer,
// audience, times, algorithm, key id and claim names are ever quoted, because other values can be personal data.

import { maskTokens } from '../../api.js';
import { shortened } from '../../support/detached.js';
import { describeError } from '../../support/errors.js';
import type { LoginRefusal } from './method.js';

export type Jose = typeof import('jose');

const MAX_QUOTED_TEXT = 120;
const MAX_QUOTED_ITEMS = 5;
const MAX_CLAIM_NAMES = 20;

type Values = string | readonly string[] | undefined;

/** What the login asks of a token. */
export interface Expectations {
  readonly issuer: Values;
  readonly audience: Values;
  readonly algorithms: readonly string[];
  /** The variable that gives the keys. */
  readonly keySetting: string;
}

/** A token is refused by a check of our own. The message is the reason. */
export class TokenRefused extends Error {}

/** Quotes a value from a token or an issuer, which may be of any type and size. */
export function quoteValue(value: unknown): string {
  if (value === undefined) return 'missing';
  if (typeof value !== 'string') return 'not text';
  const text = shortened(maskTokens(value), MAX_QUOTED_TEXT);
  return JSON.stringify(text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, '\uFFFD'));
}

function quoteList(values: unknown, limit = MAX_QUOTED_ITEMS): string {
  if (!Array.isArray(values)) return quoteValue(values);
  if (values.length === 0) return 'empty';
  const quoted = values.slice(0, limit).map(quoteValue).join(', ');
  return values.length > limit ? `${quoted} and ${values.length - limit} more` : quoted;
}

export function describeMismatch(claim: string, found: unknown, expected: Values, setting: string): string {
  const values = [expected].flat();
  const wanted = `${values.length > 1 ? 'one of ' : ''}${quoteList(values)}`;
  return `the token's "${claim}" claim is ${quoteList(found)}; expected ${wanted} (${setting})`;
}

export function describeBadName(path: string, name: unknown, claims: object): string {
  const advice = 'MPROXY_JWT_USERNAME_CLAIM says which claim names the user';
  if (name === undefined) {
    const names = Object.keys(claims).map((claim) => shortened(claim, 40));
    return `the token has no ${path} claim; its claims are ${quoteList(names, MAX_CLAIM_NAMES)}; ${advice}`;
  }
  const found = name === '' ? 'empty' : typeof name === 'number' ? 'a number, not text' : 'not text';
  return `the token's ${path} claim is ${found}; ${advice}`;
}

function describeTime(claim: 'exp' | 'nbf', seconds: number): string {
  const date = new Date(seconds * 1000);
  const time = Number.isNaN(date.getTime()) ? String(seconds) : date.toISOString();
  const distance = Math.ceil(Math.abs(seconds - Date.now() / 1000));
  const problem =
    claim === 'exp'
      ? `has expired: its "exp" claim is ${time}, ${distance} s ago`
      : `is not valid yet: its "nbf" claim is ${time}, ${distance} s from now`;
  return `the token ${problem}; if the clocks differ, set MPROXY_JWT_LEEWAY`;
}

function describeKeyProblem(jose: Jose, error: unknown, token: string, expected: Expectations): string {
  const { errors, decodeProtectedHeader } = jose;
  const { algorithms, keySetting } = expected;
  if (error instanceof errors.JOSEAlgNotAllowed) {
    const { alg } = decodeProtectedHeader(token);
    return `the token's algorithm is ${quoteValue(alg)}; ${keySetting} verifies only ${algorithms.join(', ')}`;
  }
  if (error instanceof errors.JWKSNoMatchingKey) {
    const { alg, kid } = decodeProtectedHeader(token);
    return `the token's key id is ${quoteValue(kid)} and its algorithm is ${quoteValue(alg)}; the key set of ${keySetting} has no such key`;
  }
  if (error instanceof errors.JWSSignatureVerificationFailed)
    return `signature verification failed: the token was altered, or signed with a key that ${keySetting} does not have`;
  // Some of jose's messages quote the token's header.
  return `the token cannot be verified: ${quoteValue(describeError(error))}`;
}

/** Turns an error from verifying a token into a refusal. */
export function refusalFor(jose: Jose, error: unknown, token: string, expected: Expectations): LoginRefusal {
  if (error instanceof TokenRefused) return { reason: error.message };
  if (!(error instanceof jose.errors.JWTExpired || error instanceof jose.errors.JWTClaimValidationFailed))
    return { reason: describeKeyProblem(jose, error, token, expected) };

  const { claim, payload } = error;
  const found = payload[claim];
  if (claim === 'aud')
    return { reason: describeMismatch(claim, found, expected.audience, 'MPROXY_JWT_AUDIENCE') };
  if (claim === 'iss')
    return { reason: describeMismatch(claim, found, expected.issuer, 'MPROXY_JWT_ISSUER') };
  // jose checks the times only after the signature, so a token that fails on those is genuine.
  if ((claim === 'exp' || claim === 'nbf') && typeof found === 'number')
    return { reason: describeTime(claim, found), result: 'expired' };
  return { reason: `the token's "${claim}" claim is not a number; expected Unix seconds` };
}
