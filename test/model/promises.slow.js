import assert from 'node:assert/strict';
import { test } from 'node:test';
import { needs } from '../support/programs.js';
import { CI_RUN, playWorlds } from './play.js';
import { load } from './rig.js';

/** A change to the generator must not make any of these rare. */
const EVENTS = [
  'messages',
  'large messages',
  'response topics',
  'messages to shared groups',
  'denials',
  'bursts',
  'crossed unsubscribes',
  'unsubscribes with a backlog',
  'closes by a reload',
  'reloads during a publish',
  'reloads during a delivery',
  'withdrawn subscriptions',
  'revoked logins',
  'renewals',
  'renewals during a delivery',
  'renewals for another tenant',
  'closes by a renewal',
  'bad renewals',
  'sessions resumed with other claims',
  'messages on claimed topics',
  'closes by later',
  'refused connections',
  'forwarded requests',
  'refused requests',
  'captures',
  ...['tcp', 'unix', 'ws'].map((transport) => `connections by ${transport}`),
  ...['password', 'jwt', 'auth', 'webhook'].map((method) => `logins by ${method}`),
];

test('the promises hold with all features generated together', needs('mosquitto'), async () => {
  const counts = await playWorlds(await load(), CI_RUN);
  for (const event of EVENTS) assert.ok(counts[event] >= 5, `only ${counts[event] ?? 0} ${event}`);
});
