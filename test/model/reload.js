// The step that changes some files together, and what must then happen to the clients that are connected.

import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import { ARRIVES } from './checker.js';
import { pileUp } from './gates.js';
import { fieldsOf } from './messages.js';
import { TOPICS } from './worlds.js';

/** What a reload must and may do to a connected client, and what becomes of its will if it is closed. */
export function outlookFor({ promised, checker }, session, former) {
  const { sentWill, heldWill } = session;
  const will = heldWill && promised.published(session, sentWill);
  const isWillChanged = will?.topic !== heldWill?.topic || will?.retain !== heldWill?.retain;
  const subscriptions = [...session.asked.values()];
  const changed = subscriptions.filter(
    (asked) => checker.heldNameOf(session, asked) !== checker.heldNameOf(session, asked, former),
  );
  if (isWillChanged || changed.some((asked) => checker.heldNameOf(session, asked) !== asked.heldAs))
    return { mustClose: true, mayClose: true, will: 'is withdrawn' };

  // The oracle does not work out every name under which a shared subscription delivers, and a reload may change those.
  const wasInDoubt = (asked) =>
    session.held.get(asked.heldAs).share !== undefined && !former.mustGrant(session, asked);
  const isInDoubt =
    changed.length > 0 ||
    subscriptions.some(wasInDoubt) ||
    [...session.held.keys()].some((name) => checker.mayWithdraw(session, name));
  if (promised.loginHolds(session, session.jwtKey))
    return { mustClose: false, mayClose: isInDoubt, will: 'is withdrawn' };
  return { mustClose: true, mayClose: true, will: isInDoubt ? 'may fire' : 'fires' };
}

/**
 * Reloads while the client has sent all of a large message but its last byte. A streamed message was checked before
 * the reload, and one that is held whole is checked after it. In neither case may it arrive if the new files deny it.
 */
async function reloadDuringPublish(game, { apply, former, step }, session) {
  const { promised, checker, rig } = game;
  const draft = { topic: step.topic, n: step.n, padding: 70_000 };
  const message = game.newMessage(draft);
  const before = former.published(session, message);
  const after = promised.published(session, message);

  const hold = rig.gates.hold('authPublish', session.id);
  const finish = session.connection.startPublish(fieldsOf(message));
  await Promise.race([hold.reached, pileUp()]);
  if (step.during !== 'a publish at a gate') hold.release();
  await apply();
  hold.release();
  game.count('reloads during a publish');

  const mustArrive = after && isDeepStrictEqual(before, after);
  if (await finish()) {
    if (mustArrive) checker.expect(after);
    else if (after) for (const either of [before, after]) checker.tolerate(either);
    return;
  }
  const mayBeCut = !mustArrive || promised.readsPayloads(session, 'publish');
  assert.ok(mayBeCut, `${ARRIVES}: a reload cuts a message from ${session.id}`);
  await game.closed(session);
  checker.expect(session.heldWill);
}

/**
 * Lists the large messages that would be streamed to this client once, and that the reload denies or leaves as they are.
 * Only a Unix socket has buffers small enough to be sure that the message is still under way.
 */
function deliveriesFor({ promised, world }, { former, step }, session) {
  const mayBeHeld =
    world.needsPayload || [former, promised].some((one) => one.readsPayloads(session, 'deliver'));
  if (session.transport !== 'unix' || mayBeHeld) return [];
  return TOPICS.flatMap((topic) => {
    const message = { topic: promised.prefixOf(session) + topic, payload: step.n ? { n: step.n } : {} };
    const held = session.heldMatching(message);
    const before = former.delivered(session, message, session.filters);
    if (held.length !== 1 || held[0].share !== undefined || !before) return [];
    if (!session.allowedLabel(promised, message)) return { session, topic, isDenied: true };
    return isDeepStrictEqual(before, promised.delivered(session, message, session.filters))
      ? { session, topic }
      : [];
  });
}

/** The delivery to have under way during the change, if the step wants one. One that the change denies is preferred. */
export function deliveryFor(game, change, sessions) {
  if (change.step.during !== 'a delivery') return undefined;
  const deliveries = sessions.flatMap((session) => deliveriesFor(game, change, session));
  return deliveries.find(({ isDenied }) => isDenied) ?? deliveries[0];
}

/** Applies a reload or a renewal while a large message is being streamed to a client that has stopped reading. */
export async function changeDuringDelivery(game, change, { session, topic, isDenied }) {
  const { checker, rig, promised } = game;
  const { connection } = session;
  const hold = rig.gates.hold('authDeliver', session.id);
  connection.stopReading();
  await game.sendDirect(session, [{ topic, n: change.step.n, padding: 1_000_000 }]);
  // The other subscribers get it before the reload.
  checker.promised = change.former;
  await checker.compare(session);
  checker.promised = promised;
  await Promise.race([hold.reached, pileUp()]);
  hold.release();
  await change.apply();
  connection.resumeReading();

  await connection.ping();
  if (!isDenied || !connection.isClosed) return;
  await game.closed(session);
  checker.expect(session.heldWill);
}

/** Checks the client's connection against its outlook. Resolves to whether it was closed. */
export async function settle(game, session, { mustClose, mayClose, will }) {
  await (mustClose ? session.connection.closed() : session.connection.ping());
  if (!session.connection.isClosed) return false;
  assert.ok(mayClose, `${ARRIVES}: a reload disconnects ${session.id}`);
  await game.closed(session);
  if (will === 'fires') game.checker.expect(session.heldWill);
  if (will === 'may fire') game.checker.tolerate(session.heldWill);
  return true;
}

/** Connects the client again. Some clients, such as MQTT.js, do not subscribe again when they resume a session. */
export async function resubscribe(game, step, session, wishes) {
  if (!(await game.connect(session)) || (session.isPersistent && !step.resubscribes)) return;
  for (const asked of wishes) {
    await game.subscribe(asked, session);
    await game.endStep();
  }
}

/**
 * `step.during` says what goes on meanwhile: a publish by the `chosen` client, a delivery to any client that suits, or
 * an absence of the persistent sessions, for which messages are queued.
 */
export async function playReload(game, step, chosen) {
  const absent = step.during === 'an absence' ? game.online.filter(({ isPersistent }) => isPersistent) : [];
  if (absent.length > 0) {
    for (const session of absent) await game.leave(step, session);
    await game.endStep();
    await game.sweep(step, chosen);
    await game.endStep();
  }

  const { checker, world, promised: former } = game;
  const files = Object.fromEntries(Object.entries(step.files).filter(([name]) => world[name]));
  checker.promised = former.with(files);
  if (!isDeepStrictEqual(former.rules, game.promised.rules)) game.rulesVersion++;
  const outlooks = new Map(game.online.map((session) => [session, outlookFor(game, session, former)]));
  const wishes = new Map(game.online.map((session) => [session, [...session.asked.values()]]));

  // A DISCONNECT cannot interrupt a message, so a message is under way only for a client that is otherwise left alone.
  const undisturbed = game.online.filter((session) => !outlooks.get(session).mayClose);
  const change = { former, step, apply: () => game.rig.reload(files) };
  const delivery = deliveryFor(game, change, undisturbed);
  if (delivery) {
    outlooks.delete(delivery.session);
    await changeDuringDelivery(game, change, delivery);
    game.count('reloads during a delivery');
  } else if (step.during?.startsWith('a publish') && undisturbed.includes(chosen)) {
    outlooks.delete(chosen);
    await reloadDuringPublish(game, change, chosen);
  } else {
    await change.apply();
  }

  for (const [session, outlook] of outlooks) {
    if (!(await settle(game, session, outlook))) continue;
    game.count(game.promised.loginHolds(session, session.jwtKey) ? 'closes by a reload' : 'revoked logins');
  }
  const closed = game.online.filter(({ isLeaving }) => isLeaving);
  await game.endStep();

  for (const session of closed) await resubscribe(game, step, session, wishes.get(session));
  for (const session of [...absent, chosen]) await game.connect(session);
  await game.sweep(step, chosen);
}
