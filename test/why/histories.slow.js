import assert from 'node:assert/strict';
import { test } from 'node:test';
import { needs } from '../support/programs.js';
import { playHistories } from './random-histories.js';

/**
 * Seeds of hard cases: a will is delivered twice before its close is seen, a held message has the same
 * payload as another, the client has reconnected many times, or a will that may not have been sent has the
 * payload of a retained one.
 */
const HARD_SEEDS = [18830018, 18830047, 18830160, 18830265, 30296];

test(
  'over random histories, the model predicts what Mosquitto delivers, no observed finding is wrong, and a saved capture agrees',
  needs('mosquitto'),
  async () => {
    const { questions, predictions, journeys, savedAnswers, savedUnknown, answers } = await playHistories({
      seed: 1883,
      histories: 20,
      also: HARD_SEEDS,
    });
    assert.ok(
      questions > 500 && predictions > 2000 && journeys > 100,
      `${questions}, ${predictions}, ${journeys}`,
    );
    const codes = new Set(answers.map(({ code }) => code));
    assert.ok(codes.size >= 17, [...codes].join());
    assert.ok(
      savedUnknown < savedAnswers / 2,
      `${savedUnknown} of ${savedAnswers} saved answers are unknown`,
    );
  },
);

test(
  'a capture without PUBRELs does not take its QoS 2 messages for unreleased',
  needs('mosquitto'),
  async () => {
    // In these histories, a QoS 2 message has the same payload as a later one on its topic.
    const also = [18830144, 18830156];
    const { savedAnswers, savedUnknown } = await playHistories({
      seed: 0,
      histories: 0,
      also,
      extraSaveQuery: 'type=publish',
    });
    assert.ok(
      savedUnknown < savedAnswers / 2,
      `${savedUnknown} of ${savedAnswers} saved answers are unknown`,
    );
  },
);
