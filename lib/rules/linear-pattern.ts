// Regular expressions that match in linear time (RE2), and that charge their cost to the message's step limit.
//
// The cost per character depends on which of three engines re2js uses: a one-pass matcher, a DFA, or a much slower NFA
// simulation. Finding that out is the only use of the library's internals, and the reason why package.json pins it.

import { RE2JS } from 're2js';
import { requireInternals } from '../payload/libraries.js';
import type { CostMeter } from '../payload/cost-meter.js';

/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { call: 30, dfaLookUp: 1, onePass: 3, search: 30, instruction: 2 };
/** The most work that building one pattern's DFA may take at load time, in NFA instructions visited. */
const MAX_DFA_WORK = 5_000_000;
const TRANSITION_WORK = 20;
const UNANCHORED = 0;
const START_OF_TEXT = { context: (): number => -1 };

interface DfaState {
  readonly isMatch: boolean;
  readonly nfaStates: readonly number[];
}

/** The DFA of re2js, which is not in its type declarations. The library normally builds it lazily, while matching. */
interface Dfa {
  failed: boolean;
  /**
   * The DFA groups characters into classes. This has the first character of each class, except for the class that
   * starts at 0.
   */
  readonly classBounds: Int32Array;
  start(input: typeof START_OF_TEXT, position: number): DfaState | null;
  step(from: DfaState, characterClass: number, character: number, anchor: number): DfaState | null;
  clearCache(): void;
}

/**
 * Builds the whole DFA in advance. Returns false if it is too large, as for `a.{100}b`, where each character of the
 * input can lead to a new state.
 */
function buildDfa(dfa: Dfa): boolean {
  const states = new Set([dfa.start(START_OF_TEXT, 0)]);
  let spent = 0;
  for (const state of states) {
    if (!state) return false;
    if (state.isMatch) continue;
    for (const [index, character] of [0, ...dfa.classBounds].entries()) {
      if ((spent += TRANSITION_WORK + state.nfaStates.length) > MAX_DFA_WORK) return false;
      states.add(dfa.step(state, index, character, UNANCHORED));
    }
  }
  return true;
}

function stepsPerCharacter(compiled: RE2JS): number {
  const { onepass, dfa } = compiled.re2() as unknown as { onepass: object | null; dfa: Dfa };
  if (onepass) return STEPS.onePass;
  if (!dfa.failed && buildDfa(dfa)) return STEPS.dfaLookUp;
  // With the DFA switched off, re2js simulates the NFA. That is slower, but its cost does not depend on earlier inputs.
  dfa.clearCache();
  dfa.failed = true;
  return STEPS.search + STEPS.instruction * compiled.programSize();
}

// Tries one pattern for each of the three engines. If they were told apart wrongly, a slow pattern could count as
// cheap.
requireInternals('re2js', () => {
  const cost = (source: string): number => stepsPerCharacter(RE2JS.compile(source));
  const withoutDfa = RE2JS.compile('a+b+');
  const { dfa } = withoutDfa.re2() as unknown as { dfa: Dfa };
  const hasFlag = typeof dfa.failed === 'boolean';
  dfa.failed = true;
  return (
    hasFlag &&
    cost('^a+b$') === STEPS.onePass &&
    cost('a+b+') === STEPS.dfaLookUp &&
    stepsPerCharacter(withoutDfa) > STEPS.search
  );
});

export type LinearPattern = (text: string, work: CostMeter) => boolean;

export function linearPattern(source: string): LinearPattern {
  const compiled = RE2JS.compile(source);
  const steps = stepsPerCharacter(compiled);
  return (text, work) => {
    work.spend(STEPS.call + text.length * steps);
    return compiled.test(text);
  };
}
