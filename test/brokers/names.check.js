// Draws names from each broker's special characters. A client that subscribes directly judges where a message landed.

import assert from 'node:assert/strict';
import { describe, after, before, test } from 'node:test';
import { runCommand, startProxy } from '../support/command.js';
import { Device } from '../support/device.js';
import { tempFile } from '../support/files.js';
import { as, passwordsOf } from '../support/passwords.js';
import { Random } from '../support/random.js';
import { BROKERS } from './kinds.js';

const DRAWS = Number(process.env.DRAWS ?? 150);
const COMMON = ['.', '*', '>', ',', '?', ' ', '/', '$', 'é'];
const PLAIN = /^[\w/]+$/;

/** The name with some of its slashes replaced, and some special text put in. `others` may be joined to it. */
function disguised(random, name, special, others) {
  const odd = () => random.pick(random.below(4) === 0 ? COMMON : special);
  let text = name;
  for (let edits = random.below(3); edits > 0; edits--) {
    const slash = random.pick([...text.matchAll(/\/|$/g)]).index;
    text = random.pick([
      () => text.slice(0, slash) + odd() + text.slice(slash + 1),
      () => text.slice(0, slash) + odd() + text.slice(slash),
      () => odd() + text,
      () => text + odd() + random.pick(others),
      () => random.pick(others) + odd() + text,
    ])();
  }
  return text;
}

for (const { name, dialect, needs, start, special } of BROKERS) {
  describe(name, needs(), () => {
    const cleanUps = [];
    let broker;
    before(async () => (broker = await start({ after: (cleanUp) => cleanUps.push(cleanUp) })));
    after(async () => {
      for (const cleanUp of cleanUps.reverse()) await cleanUp();
    });

    let lastId = 0;
    const connect = (t, port, options) => Device.connect(t, port, { clientId: `c${++lastId}`, ...options });
    const direct = (t, options) => connect(t, broker.port, { ...broker.login, ...options });
    const settings = (more) => ({
      TARGET: broker.url,
      TARGET_DIALECT: dialect,
      TARGET_USERNAME: broker.login?.username,
      TARGET_PASSWORD: broker.login?.password,
      LOG_LEVEL: 'info',
      ...more,
    });
    const guarded = (t, users, more) =>
      startProxy(t, settings({ PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf(...users)), ...more }));

    /** A direct subscriber. `landed()` has all that the broker took before it was called. */
    async function judgeOf(t, root) {
      const judge = await direct(t);
      await judge.subscribe(`${root}/#`);
      judge.landed = async () => {
        await judge.publish(`${root}/end`, 'end');
        await judge.got('end');
        assert.ok(!judge.isClosed);
        return judge.take().filter(({ payload }) => payload !== 'end');
      };
      return judge;
    }

    /** Publishes each name with itself as the payload, and comes back if the broker hangs up. */
    async function publishAll(open, names) {
      let device = await open();
      for (const topic of names) if (!(await device.publish(topic, topic))) device = await open();
    }

    const draw = (seed, names, others = names) => {
      const random = new Random(seed);
      return [
        ...new Set(
          Array.from({ length: DRAWS }, () => disguised(random, random.pick(names), special, others)),
        ),
      ];
    };

    test('the probe finds its dialect, and no other fits', async () => {
      const right = await runCommand(['check', '--probe'], settings());
      assert.deepEqual(
        [right.code, /the dialect is (\w+)/.exec(right.stdout)?.[1]],
        [0, dialect],
        right.stdout,
      );
      const TARGET_DIALECT = dialect === 'standard' ? 'rabbitmq' : 'standard';
      const wrong = await runCommand(['check', '--probe'], settings({ TARGET_DIALECT }));
      assert.deepEqual([wrong.code, /set \w+=(\w+)/.exec(wrong.stdout)?.[1]], [1, dialect], wrong.stdout);
    });

    const CHECKS = {
      'an ACL': (t, root) => ({ ACL_FILE: tempFile(t, 'acl', `pattern #\npattern deny ${root}/safe/#\n`) }),
      'a rule': (t, root) => ({
        RULES_FILE: tempFile(
          t,
          'rules.yaml',
          `rules:\n- { on: [publish, deliver], topic: "${root}/safe/#", deny: closed }\n`,
        ),
      }),
      'an ACL behind a rename': (t, root) => ({
        ACL_FILE: tempFile(t, 'acl', `pattern #\npattern deny ${root}/safe/#\n`),
        RULES_FILE: tempFile(
          t,
          'rules.yaml',
          `rules:\n- { user: ann, topic: "old/#rest", rename: "${root}/\${rest}", twoWay: true }\n`,
        ),
      }),
    };

    for (const [index, [check, filesOf]] of Object.entries(CHECKS).entries()) {
      const root = `r${index}`;
      const own = check.endsWith('rename') ? 'old' : root;
      const isSafe = (topic) => `${topic}/`.startsWith(`${root}/safe/`);

      test(`under ${check}, no spelling writes what is denied, and all else lands as it would directly`, async (t) => {
        const proxy = await guarded(t, ['ann'], filesOf(t, root));
        const judge = await judgeOf(t, root);
        const names = draw(
          index + 1,
          [`${own}/safe/x`, `${own}/safe`, `${own}/free/x`],
          ['x', `${root}/safe/x`, '$MQTT/msgs/'],
        );
        names.push(`$MQTT/msgs/${root}/safe/x`);
        await publishAll(
          () => direct(t),
          names.map((topic) => topic.replace(own, root)),
        );
        const control = await judge.landed();
        await publishAll(() => connect(t, proxy.port, as('ann')), names);
        const landed = await judge.landed();

        assert.ok(control.some(({ topic }) => isSafe(topic)));
        assert.deepEqual(
          landed.filter(({ topic }) => isSafe(topic)),
          [],
        );
        // A list has no single reading, and a renamed topic is none that was sent directly.
        const isOwed = ({ topic, payload }) =>
          !isSafe(topic) &&
          !(dialect === 'activemq' && payload.includes(',')) &&
          (own === root || PLAIN.test(payload));
        const arrived = new Set(landed.map(({ topic }) => topic));
        assert.ok(arrived.has(`${root}/free/x`));
        assert.deepEqual(
          control.filter(isOwed).filter(({ topic }) => !arrived.has(topic)),
          [],
        );
      });

      test(`under ${check}, no filter reads what is denied, and a plain one gets all else`, async (t) => {
        const proxy = await guarded(t, ['ann'], filesOf(t, root));
        const judge = await judgeOf(t, root);
        const plain = await connect(t, proxy.port, as('ann'));
        await plain.subscribe(`${own}/#`);
        const prying = [];
        for (const filter of draw(index + 11, [
          `${own}/safe/x`,
          `${own}/safe/#`,
          `${own}/+/x`,
          `${own}/*/x`,
          `${own}/>`,
        ]).slice(0, DRAWS / 5)) {
          const device = await connect(t, proxy.port, as('ann'));
          if (await device.subscribe(filter)) prying.push(device);
        }
        await publishAll(
          () => direct(t),
          draw(index + 21, [`${root}/safe/x`, `${root}/free/x`]).slice(0, DRAWS / 2),
        );
        const landed = await judge.landed();
        await plain.got('end');
        for (const device of prying) await device.ping();

        const secrets = new Set(landed.filter(({ topic }) => isSafe(topic)).map(({ payload }) => payload));
        const free = landed.filter(({ topic }) => !isSafe(topic));
        for (const { payload } of free) secrets.delete(payload);
        assert.ok(secrets.size > 0 && prying.length > 0);
        for (const { messages } of [plain, ...prying])
          assert.deepEqual(
            messages.filter(({ payload }) => secrets.has(payload)),
            [],
          );
        // A rename is made from the name as it was published, in which RabbitMQ's + was a *.
        const ownName = (topic) => (own === root ? topic : topic.replace(root, own).replaceAll('+', '*'));
        assert.deepEqual(
          plain.messages.filter(({ payload }) => payload !== 'end'),
          free.map(({ topic, payload }) => ({ topic: ownName(topic), payload })),
        );
      });
    }

    test('no name, topic, filter or will crosses a tenant', async (t) => {
      const random = new Random(31);
      const odd = [...new Set([...special, ...COMMON])].filter((text) => !/[:\t]/.test(text));
      const users = ['ann', 'bob', '*', '>', ...odd.map((text) => `ann${text}x`)];
      const proxy = await guarded(t, users, { TOPIC_PREFIX: 'tenants/%u/', CLIENT_ID_PREFIX: '%u:' });
      const judge = await judgeOf(t, 'tenants');
      const reach = ['x', 'tenants/bob/x', 'tenants.bob.x', '../bob/x'];
      const readers = [];
      for (const user of users) {
        const device = await connect(t, proxy.port, as(user));
        if (!device.isClosed && (await device.subscribe('#'))) readers.push({ user, device });
      }
      for (const filter of draw(32, ['x', '+/x'], [...reach, 'tenants/bob/#']).slice(0, DRAWS / 5)) {
        const device = await connect(t, proxy.port, as('ann'));
        if (await device.subscribe(filter)) readers.push({ user: 'ann', device });
      }

      const landed = [];
      for (const user of new Set(readers.map((reader) => reader.user))) {
        const names = [
          'x',
          ...draw(random.below(1000), ['x', 'x/x'], reach).slice(0, user === 'ann' ? DRAWS : 10),
        ];
        let device;
        for (const topic of names) {
          if (device?.isClosed !== false) {
            // An odd will may be refused, and the first message must go through.
            const will = { topic: device ? random.pick(names) : 'x', payload: user, qos: 1 };
            device = await connect(t, proxy.port, { ...as(user), will });
          }
          if (!device.isClosed) await device.publish(topic, user);
          if (random.below(20) === 0) await device.drop();
        }
        landed.push(...(await judge.landed()));
      }

      assert.ok(landed.some(({ topic, payload }) => topic === 'tenants/bob/x' && payload === 'bob'));
      assert.deepEqual(
        landed.filter(({ topic, payload }) => !topic.startsWith(`tenants/${payload}/`)),
        [],
      );
      for (const { user, device } of readers) {
        await device.ping();
        assert.deepEqual(
          device.messages.filter(({ payload }) => payload !== user),
          [],
          user,
        );
      }
      for (const { user, device } of readers.slice(0, 2)) {
        await device.got(user);
        assert.equal(device.messages[0].topic, 'x');
      }
    });

    test('with no check on, a subscriber gets what it would directly', async (t) => {
      const proxy = await startProxy(t, settings({ LOG_LEVEL: 'debug' }));
      const judge = await judgeOf(t, 'open');
      const device = await connect(t, proxy.port);
      await device.subscribe('open/#');
      await publishAll(
        () => connect(t, proxy.port),
        ['open/5*3', 'open/*', ...draw(41, ['open/x', 'open/x/y'])],
      );
      const landed = await judge.landed();
      await device.got('end');
      assert.ok(landed.length > 2);
      assert.deepEqual(device.messages.slice(0, -1), landed);
    });
  });
}
