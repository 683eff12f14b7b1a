// RE2 patterns, each with its cost for a character. To find that cost, it looks at the automaton that re2js has built.
// This is the only use of the library's internals, and the reason why package.json pins it.

import { RE2JS } from 're2js';
import { requireInternals } from '../payload/libraries.js';
import type { Work } from '../payload/work.js';

const STEPS = { call: 30, tableLookUp: 1, onePass: 3, search: 30, instruction: 2 };
/** How much is spent at load on one pattern's table, in instructions visited. */
const MAX_TABLE_WORK = 5_000_000;
const TRANSITION_WORK = 20;
const UNANCHORED = 0;
const START_OF_TEXT = { context: (): number => -1 };

interface State {
  readonly isMatch: boolean;
  readonly nfaStates: readonly number[];
}

/** The library's table of states, which it otherwise fills as texts come. It is not in its types. */
interface Table {
  failed: boolean;
  /** The first character of each class but the first. */
  readonly classBounds: Int32Array;
  start(input: typeof START_OF_TEXT, position: number): State | null;
  step(from: State, characterClass: number, character: number, anchor: number): State | null;
  clearCache(): void;
}

/** False if it is too large, as for `a.{100}b`, where each character of a text can lead to a new state. */
function fill(table: Table): boolean {
  const states = new Set([table.start(START_OF_TEXT, 0)]);
  let spent = 0;
  for (const state of states) {
    if (!state) return false;
    if (state.isMatch) continue;
    for (const [index, character] of [0, ...table.classBounds].entries()) {
      if ((spent += TRANSITION_WORK + state.nfaStates.length) > MAX_TABLE_WORK) return false;
      states.add(table.step(state, index, character, UNANCHORED));
    }
  }
  return true;
}

function stepsPerCharacter(compiled: RE2JS): number {
  const { onepass, dfa: table } = compiled.re2() as unknown as { onepass: object | null; dfa: Table };
  if (onepass) return STEPS.onePass;
  if (!table.failed && fill(table)) return STEPS.tableLookUp;
  // With no table it follows all ways at once, which costs the same whatever texts came before.
  table.clearCache();
  table.failed = true;
  return STEPS.search + STEPS.instruction * compiled.programSize();
}

// One pattern for each of the three ways to match. If they were told apart wrongly, a slow pattern could count as cheap.
requireInternals('re2js', () => {
  const cost = (source: string): number => stepsPerCharacter(RE2JS.compile(source));
  const untabled = RE2JS.compile('a+b+');
  const { dfa: table } = untabled.re2() as unknown as { dfa: Table };
  const hasFlag = typeof table.failed === 'boolean';
  table.failed = true;
  return (
    hasFlag &&
    cost('^a+b$') === STEPS.onePass &&
    cost('a+b+') === STEPS.tableLookUp &&
    stepsPerCharacter(untabled) > STEPS.search
  );
});

export type LinearPattern = (text: string, work: Work) => boolean;

export function linearPattern(source: string): LinearPattern {
  const compiled = RE2JS.compile(source);
  const steps = stepsPerCharacter(compiled);
  return (text, work) => {
    work.spend(STEPS.call + text.length * steps);
    return compiled.test(text);
  };
}
