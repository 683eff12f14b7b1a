// The steps that give a client other claims: by an AUTH on its connection, or by a new login to its session.

import assert from 'node:assert/strict';
import { ARRIVES, DENIED, lossOf, TENANT } from './checker.js';
import { fieldsOf } from './messages.js';
import { changeDuringDelivery, deliveryFor, outlookFor, resubscribe, settle } from './reload.js';
import { AUTH_METHOD, tokenFor } from './rig.js';

const NOT_AUTHORIZED = 0x87;

const BAD_TOKENS = {
  'another user': (user, claims, jwtKey) => tokenFor(user === 'ann' ? 'bob' : 'ann', claims, jwtKey),
  'another key': (user, claims) => tokenFor(user, claims, 9),
  expired: (user, claims, jwtKey) => tokenFor(user, { ...claims, exp: 1 }, jwtKey),
  'not a token': () => 'x',
};

/** The connected clients that can renew their tokens, the chosen one first. */
function renewable(game, chosen) {
  return [...new Set([chosen, ...game.online])].filter(({ login }) => login === 'auth');
}

/** Sends the AUTH with a message right behind it, which must be checked against the result. */
function renewAndPublish(session, token, message) {
  return session.connection.renew(AUTH_METHOD, token, fieldsOf(message));
}

/** What a renewal with these claims would do to the client. */
function planFor(game, step, session, claims) {
  const { checker, promised: former } = game;
  const promised = former.withClaims(session, claims);
  checker.promised = promised;
  const changesPrefix = promised.prefixOf(session) !== former.prefixOf(session);
  const outlook = outlookFor(game, session, former);
  const delivery = outlook.mayClose ? undefined : deliveryFor(game, { former, step }, [session]);
  checker.promised = former;
  return { session, claims, promised, changesPrefix, outlook, delivery };
}

/** A good token applies its rights as a reload would. Few tokens take a right away that is in use, so those are preferred. */
export async function playRenewal(game, step, chosen) {
  const plans = renewable(game, chosen).flatMap((one) =>
    step.choices.map((claims) => planFor(game, step, one, claims)),
  );
  const takesRight = ({ changesPrefix, outlook, delivery }) =>
    !changesPrefix && (outlook.mayClose || delivery?.isDenied);
  const plan = plans.find(takesRight) ?? plans[0];
  if (!plan) return;
  const { session, claims, promised, changesPrefix, outlook, delivery } = plan;
  const { checker, rig, promised: former } = game;
  const { connection } = session;
  const token = tokenFor(session.user, claims, promised.jwtKey);
  const message = game.newMessage({ topic: step.topic, n: step.n }, session);
  const wishes = [...session.asked.values()];
  checker.promised = promised;
  session.jwtKey = promised.jwtKey;

  // A client that has stopped reading cannot see the answer, so a gate tells when the token has been applied.
  const apply = async () => {
    const applied = rig.gates.renewed(session.id, game.patience);
    connection.sendAuth(AUTH_METHOD, token);
    await applied;
    await rig.idle();
  };
  if (changesPrefix) {
    const { answer } = await renewAndPublish(session, token, message);
    assert.notEqual(answer?.cmd, 'auth', `${TENANT}: ${session.id} renews its token for another prefix`);
    await game.closed(session);
    // It cannot have been sent anything under its new prefix.
    checker.promised = former;
    await game.endStep();
    checker.promised = promised;
    game.count('renewals for another tenant');
  } else if (delivery) {
    await changeDuringDelivery(game, { former, step, apply }, delivery);
    const isRenewed = (await connection.renewal())?.cmd === 'auth';
    assert.ok(isRenewed || session.isLeaving, lossOf(session));
    game.count('renewals during a delivery');
  } else if (outlook.mayClose) {
    await connection.renew(AUTH_METHOD, token);
    await rig.idle();
    if (await settle(game, session, outlook)) game.count('closes by a renewal');
  } else {
    const { answer, isAcknowledged } = await renewAndPublish(session, token, message);
    assert.ok(answer?.cmd === 'auth' && isAcknowledged, lossOf(session));
    checker.expect(promised.published(session, message));
    await rig.idle();
    game.count('renewals');
  }

  const wasClosed = session.isLeaving;
  await game.endStep();
  if (wasClosed) await resubscribe(game, step, session, wishes);
  await game.sweep(step, session);
}

/** A bad token ends the connection, and the will fires. An audit lets the client go on with the rights that it had. */
export async function playBadRenewal(game, step, chosen) {
  const [session] = renewable(game, chosen);
  if (!session) return;
  const { checker, promised } = game;
  const token = BAD_TOKENS[step.fault](session.user, step.claims, promised.jwtKey);
  const message = game.newMessage({ topic: step.topic, n: step.n }, session);
  const { answer, isAcknowledged } = await renewAndPublish(session, token, message);
  game.count('bad renewals');
  if (promised.isAudited) {
    assert.ok(answer?.cmd === 'auth' && isAcknowledged, `${ARRIVES}: an audit refuses a renewal`);
    checker.expect(promised.published(session, message));
    return;
  }
  assert.deepEqual(
    [answer?.cmd, answer?.reasonCode, isAcknowledged],
    ['disconnect', NOT_AUTHORIZED, false],
    `${DENIED}: the renewal of ${session.id} is not refused (${step.fault})`,
  );
  await game.closed(session);
  checker.expect(session.heldWill);
}

/** The client leaves, messages are queued for its session, and it logs in again with other claims. */
export async function playNewLogin(game, step, chosen) {
  const suits = ({ isPersistent, login, held }) => isPersistent && login !== 'password' && held.size > 0;
  const session = [chosen, ...game.sessions].find(suits) ?? chosen;
  const wishes = [...session.asked.values()];
  if (session.connection) await game.leave(step, session);
  await game.endStep();
  await game.sweep(step, session);
  await game.endStep();
  // Claims that no longer allow one of the session's subscriptions are preferred.
  const choices = [step.claims, ...game.world.claims].map((claims) =>
    game.promised.withClaims(session, claims),
  );
  const takesRight = (promised) =>
    promised.prefixOf(session) === session.prefix &&
    wishes.some((asked) =>
      asked.share === undefined ? !promised.subscribed(session, asked) : !promised.mustGrant(session, asked),
    );
  game.checker.promised = choices.find(takesRight) ?? choices[0];
  if (suits(session)) game.count('sessions resumed with other claims');
  await resubscribe(game, step, session, wishes);
  await game.sweep(step, session);
}
