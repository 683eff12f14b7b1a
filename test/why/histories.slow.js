import assert from 'node:assert/strict';
import { test } from 'node:test';
import { needs } from '../support/programs.js';
import { playHistories } from './random-histories.js';

/**
 * Seeds of hard cases: a will is delivered twice before its close is seen, a held message has the same
 * payload as another, or the client has reconnected many times.
 */
const HARD_SEEDS = [18830018, 18830047, 18830160, 18830265];

test(
  'over random histories, the model predicts what Mosquitto delivers, and why is never wrong',
  needs('mosquitto'),
  async () => {
    const { questions, predictions, journeys, codes } = await playHistories({
      seed: 1883,
      histories: 12,
      also: HARD_SEEDS,
    });
    assert.ok(
      questions > 500 && predictions > 2000 && journeys > 100,
      `${questions}, ${predictions}, ${journeys}`,
    );
    assert.ok(Object.keys(codes).length >= 15, Object.keys(codes).join());
  },
);
