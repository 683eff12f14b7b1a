import assert from 'node:assert/strict';
import { test } from 'node:test';
import {
  ACTIONS,
  EVENTS,
  ACTIVE_STATES,
  transitionFor,
  TRANSITIONS,
  STATES,
} from '../../dist/lib/relay/states.js';

const cells = TRANSITIONS.flatMap(({ from, on, ...rest }) =>
  from.flatMap((state) => on.map((event) => ({ state, event, ...rest }))),
);

test('each state has at most one transition for an event, and every name is used', () => {
  assert.equal(new Set(cells.map(({ state, event }) => `${state} ${event}`)).size, cells.length);
  assert.deepEqual(
    new Set(['awaitingConnect', ...cells.flatMap(({ to }) => to ?? [])]),
    new Set(Object.keys(STATES)),
  );
  assert.deepEqual(new Set(cells.map(({ event }) => event)), new Set(Object.keys(EVENTS)));
  assert.deepEqual(new Set(cells.flatMap(({ actions }) => actions)), new Set(Object.keys(ACTIONS)));
});

test('every close is reported once, and is watched until it ends', () => {
  for (const state of ACTIVE_STATES) assert.equal(transitionFor(state, 'giveUp').to, 'closing');
  for (const { state, to, actions } of cells) {
    assert.equal(actions.includes('reportClose'), to === 'closing', state);
    if (to === 'closing')
      assert.ok(ACTIVE_STATES.includes(state) && actions.includes('watchForStall'), state);
  }
});
