import assert from 'node:assert/strict';
import { test } from 'node:test';
import { needs } from '../support/programs.js';
import { playHistories } from './random-histories.js';

/** A will comes twice before its close is seen, a held message has another's payload, or the client has often reconnected. */
const HARD = [18830018, 18830047, 18830160, 18830265];

test(
  'over random histories, the model foretells Mosquitto and why is never wrong',
  needs('mosquitto'),
  async () => {
    const { questions, predictions, journeys, codes } = await playHistories({
      seed: 1883,
      histories: 12,
      also: HARD,
    });
    assert.ok(
      questions > 500 && predictions > 2000 && journeys > 100,
      `${questions}, ${predictions}, ${journeys}`,
    );
    assert.ok(Object.keys(codes).length >= 15, Object.keys(codes).join());
  },
);
