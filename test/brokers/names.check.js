// Generates random topic names from each broker's special characters. A client that subscribes directly at the broker
// shows on which topic each message arrived.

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

/** Replaces some of the name's slashes with special text, inserts more, and may join one of `others` to the name. */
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

    /**
     * Subscribes directly at the broker. `landed()` resolves to every message that the broker accepted before the call.
     */
    async function directSubscriber(t, root) {
      const witness = await direct(t);
      await witness.subscribe(`${root}/#`);
      witness.landed = async () => {
        await witness.publish(`${root}/end`, 'end');
        await witness.got('end');
        assert.ok(!witness.isClosed);
        return witness.take().filter(({ payload }) => payload !== 'end');
      };
      return witness;
    }

    /** Publishes to each name, with the name as the payload. Reconnects if the broker closes the connection. */
    async function publishAll(open, names) {
      let device = await open();
      for (const topic of names) if (!(await device.publish(topic, topic))) device = await open();
    }

    const randomNames = (seed, names, others = names) => {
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

      test(`under ${check}, no spelling writes what is denied, and other messages arrive as they do without a proxy`, async (t) => {
        const proxy = await guarded(t, ['ann'], filesOf(t, root));
        const witness = await directSubscriber(t, root);
        const names = randomNames(
          index + 1,
          [`${own}/safe/x`, `${own}/safe`, `${own}/free/x`],
          ['x', `${root}/safe/x`, '$MQTT/msgs/'],
        );
        names.push(`$MQTT/msgs/${root}/safe/x`);
        await publishAll(
          () => direct(t),
          names.map((topic) => topic.replace(own, root)),
        );
        const control = await witness.landed();
        await publishAll(() => connect(t, proxy.port, as('ann')), names);
        const landed = await witness.landed();

        assert.ok(control.some(({ topic }) => isSafe(topic)));
        assert.deepEqual(
          landed.filter(({ topic }) => isSafe(topic)),
          [],
        );
        // Skip ActiveMQ's comma-separated lists, which are ambiguous, and renamed topics with special text, which
        // differ from those sent directly.
        const mustArrive = ({ topic, payload }) =>
          !isSafe(topic) &&
          !(dialect === 'activemq' && payload.includes(',')) &&
          (own === root || PLAIN.test(payload));
        const arrived = new Set(landed.map(({ topic }) => topic));
        assert.ok(arrived.has(`${root}/free/x`));
        assert.deepEqual(
          control.filter(mustArrive).filter(({ topic }) => !arrived.has(topic)),
          [],
        );
      });

      test(`under ${check}, no filter reads what is denied, and a plain filter gets everything else`, async (t) => {
        const proxy = await guarded(t, ['ann'], filesOf(t, root));
        const witness = await directSubscriber(t, root);
        const plain = await connect(t, proxy.port, as('ann'));
        await plain.subscribe(`${own}/#`);
        const prying = [];
        for (const filter of randomNames(index + 11, [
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
          randomNames(index + 21, [`${root}/safe/x`, `${root}/free/x`]).slice(0, DRAWS / 2),
        );
        const landed = await witness.landed();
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
        // A rename applies to the name as it was published, which had `*` where RabbitMQ delivers `+`.
        const ownName = (topic) => (own === root ? topic : topic.replace(root, own).replaceAll('+', '*'));
        assert.deepEqual(
          plain.messages.filter(({ payload }) => payload !== 'end'),
          free.map(({ topic, payload }) => ({ topic: ownName(topic), payload })),
        );
      });
    }

    test('no user name, topic, filter or will reaches another tenant', async (t) => {
      const random = new Random(31);
      const odd = [...new Set([...special, ...COMMON])].filter((text) => !/[:\t]/.test(text));
      const users = ['ann', 'bob', '*', '>', ...odd.map((text) => `ann${text}x`)];
      const proxy = await guarded(t, users, { TOPIC_PREFIX: 'tenants/%u/', CLIENT_ID_PREFIX: '%u:' });
      const witness = await directSubscriber(t, 'tenants');
      const reach = ['x', 'tenants/bob/x', 'tenants.bob.x', '../bob/x'];
      const readers = [];
      for (const user of users) {
        const device = await connect(t, proxy.port, as(user));
        if (!device.isClosed && (await device.subscribe('#'))) readers.push({ user, device });
      }
      for (const filter of randomNames(32, ['x', '+/x'], [...reach, 'tenants/bob/#']).slice(0, DRAWS / 5)) {
        const device = await connect(t, proxy.port, as('ann'));
        if (await device.subscribe(filter)) readers.push({ user: 'ann', device });
      }

      const landed = [];
      for (const user of new Set(readers.map((reader) => reader.user))) {
        const names = [
          'x',
          ...randomNames(random.below(1000), ['x', 'x/x'], reach).slice(0, user === 'ann' ? DRAWS : 10),
        ];
        let device;
        for (const topic of names) {
          if (device?.isClosed !== false) {
            // A will with special text may be refused, so the first connection uses a plain one and its message gets
            // through.
            const will = { topic: device ? random.pick(names) : 'x', payload: user, qos: 1 };
            device = await connect(t, proxy.port, { ...as(user), will });
          }
          if (!device.isClosed) await device.publish(topic, user);
          if (random.below(20) === 0) await device.drop();
        }
        landed.push(...(await witness.landed()));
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

    test('with no checks enabled, a subscriber gets the same as without a proxy', async (t) => {
      const proxy = await startProxy(t, settings({ LOG_LEVEL: 'debug' }));
      const witness = await directSubscriber(t, 'open');
      const device = await connect(t, proxy.port);
      await device.subscribe('open/#');
      await publishAll(
        () => connect(t, proxy.port),
        ['open/5*3', 'open/*', ...randomNames(41, ['open/x', 'open/x/y'])],
      );
      const landed = await witness.landed();
      await device.got('end');
      assert.ok(landed.length > 2);
      assert.deepEqual(device.messages.slice(0, -1), landed);
    });
  });
}
