import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { SignJWT } from 'jose';
import { opened } from '../capture/support.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { describePage, typeInto } from './page-support.js';

const JWT_SECRET = 'a secret of thirty-two bytes or so';

const rowsIn = (file) => String(file).trim().split('\n').slice(1);

async function publishMany(device, topic, count) {
  for (let number = 1; number < count; number++) device.publish(topic, `n${number}`);
  await device.publishAsync(topic, `n${count}`, { qos: 1 });
}

describePage('what the page leaves out', (pageTest) => {
  pageTest(
    'says that the list is partial, and saves what it shows',
    async ({ page, row, sees, save, device }) => {
      const meter = await device('meter');
      await publishMany(meter, 't', 1500);
      await meter.subscribeAsync('t');
      await typeInto(page.getByLabel('Topic'), '"t"');
      await page.reload();
      await sees('Only the last 1,000 matching packets are listed');
      await row('SUBSCRIBE').waitFor();
      await page.keyboard.press('p');
      meter.publish('t', 'late');
      await sees('Paused, 2 new');
      const listed = rowsIn(await save('Save CSV'));
      assert.equal(listed.length, 1000);
      assert.match(listed[0], /,n502,/);
      assert.match(listed.at(-1), /,subscribe,t,/);
      assert.equal(rowsIn(await save('Save all as CSV')).length, 1503);
    },
  );

  pageTest(
    'says what has left the history, in the list and in a saved file',
    async ({ page, row, sees, save, device }) => {
      await typeInto(page.getByLabel('From'), '1h');
      await sees('and has no earlier packets');
      const meter = await device('meter');
      await row('CONNACK').waitFor();
      await page.getByRole('button', { name: 'Pause' }).click();
      await publishMany(meter, 't', 500);
      await save('Save CSV');
      await sees('Saved mproxy.csv, without 2 listed packets that the history no longer has');
      await page.reload();
      await sees(/Packets before .* have left the history/);
    },
    { settings: { INSPECTOR_BUFFER: '64KiB' } },
  );

  pageTest(
    'says that the list skipped packets, and that a saved file has them',
    async ({ row, sees, save, device }) => {
      const meter = await device('meter');
      await row('CONNACK').waitFor();
      await publishMany(meter, 't', 4500);
      await sees(/The list skipped [\d,]+ packets/);
      assert.equal(rowsIn(await save('Save CSV')).length, 4503);
      await sees('Saved mproxy.csv, with any skipped packets');
    },
    { settings: {} },
  );

  pageTest(
    'says that an open packet has left the history, and that a linked topic is not listed',
    async ({ page, panel, row, sees, device }) => {
      const meter = await device('meter');
      await row('CONNACK').click();
      await panel.getByText('Fields').waitFor();
      await publishMany(meter, 't', 500);
      await panel.getByText('This packet has left the history').waitFor();
      await page.goto(new URL('?view=topics&selected=gone', page.url()).href);
      await sees('The selected topic, gone, is not in this list');
    },
    { settings: { INSPECTOR_BUFFER: '64KiB' } },
  );

  pageTest(
    'says that older rejections are not listed',
    async ({ sees, proxy }) => {
      for (let count = 0; count <= 100; count++)
        await once(
          connect(new URL(proxy.url).port, '127.0.0.1').end('GET / HTTP/1.0\r\n\r\n').resume(),
          'close',
        );
      await sees('Of the connections that ended before CONNECT, only the last 100 are listed');
    },
    { query: '?view=clients' },
  );

  pageTest(
    'says that the list is out of date while a new filter has no answer',
    async ({ page, row, sees, device, proxy }) => {
      await device('lamp');
      await row('CONNACK').waitFor();
      let release;
      const released = new Promise((resolve) => (release = resolve));
      const { history } = proxy.recorder;
      const search = history.search.bind(history);
      history.search = (...args) => released.then(() => search(...args));
      await typeInto(page.getByLabel('Search'), 'z');
      await sees('The proxy is not answering');
      release();
      await sees('No packet matches yet');
      await page.getByRole('alert').waitFor({ state: 'detached' });
    },
  );

  pageTest('puts moments into a link, whatever form of time was typed', async ({ page, row, device }, t) => {
    await device('lamp');
    const from = () => new URL(page.url()).searchParams.get('from');
    const before = Date.now();
    await typeInto(page.getByLabel('From'), '90s');
    assert.ok(Date.parse(from()) >= before - 100_000 && Date.parse(from()) <= Date.now() - 89_000, from());

    const abroad = await page.context().browser().newPage({ timezoneId: 'Asia/Kolkata' });
    t.after(() => abroad.close());
    await abroad.goto(new URL('?from=2020-03-01T16:26', page.url()).href);
    await abroad.getByRole('row').first().waitFor();
    assert.equal(await abroad.getByLabel('From').inputValue(), '2020-03-01 16:26:00');
    await page.goto(abroad.url());
    await row('CONNACK').waitFor();
    assert.equal(from(), '2020-03-01T10:56:00.000Z');
  });

  pageTest(
    'says when the proxy is suspended, and when a paused list is from before a restart',
    async ({ page, row, sees, device, proxy, settings }, t) => {
      await device('before');
      await page.goto(new URL('?from=1h', page.url()).href);
      await row('CONNACK').waitFor();
      const start = await page.getByText('The proxy started at').textContent();
      await page.keyboard.press('p');
      proxy.process.kill('SIGSTOP');
      try {
        await sees(/The proxy is not answering.*What you see is from/);
        assert.doesNotMatch(await page.getByRole('contentinfo').textContent(), /Connected/);
      } finally {
        proxy.process.kill('SIGCONT');
      }
      await page.getByRole('alert').waitFor({ state: 'detached' });

      await proxy.stop();
      await sees('The proxy is unreachable');
      await page.getByRole('button', { name: 'Save CSV' }).click();
      await sees('Could not save mproxy.csv');
      const again = await startProxy(t, { ...settings, INSPECTOR_PORT: new URL(page.url()).port });
      await connectClient(t, again.url, { clientId: 'after' });
      await sees('This view is from before a restart');
      await page.getByText('Paused', { exact: true }).waitFor();
      assert.equal(await page.getByText('The proxy started at').textContent(), start);
      assert.deepEqual([await row('before').count(), await row('after').count()], [3, 0]);
      await page.getByRole('button', { name: 'Resume' }).click();
      await row('after').first().waitFor();
      await sees('The proxy restarted at');
      assert.equal(await page.getByText('Could not save').count(), 0);
    },
    { settings: {} },
  );

  pageTest('drops an error or an answer when its question changes', async ({ page, row, sees, device }) => {
    await (await device('lamp')).publishAsync('a/1', 'lit', { qos: 1 });
    await typeInto(page.getByLabel('Topic'), 'a/#/x');
    await sees('Topic must be a topic filter');
    await page.getByRole('button', { name: 'Save CSV' }).click();
    await sees('Could not save mproxy.csv: topic must be');
    await typeInto(page.getByLabel('Topic'), 'a/# ');
    await typeInto(page.getByLabel('Search'), 'lit ');
    await row('a/1').waitFor();
    await page.getByText('Could not save').waitFor({ state: 'detached' });

    await page.getByRole('link', { name: 'Why' }).click();
    await typeInto(page.getByLabel('Client'), 'lamp');
    await page
      .getByRole('article')
      .filter({ hasText: /Connected\s+observed/ })
      .waitFor();
    await page.evaluate('globalThis.fetch = () => new Promise(() => {})');
    await page.keyboard.type('2');
    await page.getByRole('article').waitFor({ state: 'detached' });
  });

  pageTest(
    'shows a long retained value whole, tells it from a plain one, and doubts a clear',
    async ({ page, panel, row, device }) => {
      const hub = await device('hub');
      await hub.publishAsync('config', `${'x'.repeat(346)}KEPT`, { qos: 1, retain: true });
      await hub.publishAsync('config', `${'x'.repeat(346)}LAST`, { qos: 1 });
      await page.keyboard.press('3');
      await row('another is retained').click();
      await panel.getByRole('region', { name: 'Retained value' }).getByText('xKEPT').waitFor();
      await panel.getByRole('region', { name: 'Last value' }).getByText('xLAST').waitFor();
      await hub.publishAsync('config', '', { qos: 1, retain: true });
      await row('clear not confirmed').waitFor();
      await panel.getByText('the earlier value is still retained').waitFor();
    },
  );

  pageTest(
    'counts the deliveries of a journey, and names a takeover in MQTT 3.1.1',
    async ({ page, panel, row, device }) => {
      const screens = await Promise.all(Array.from({ length: 53 }, (_, index) => device(`screen${index}`)));
      await Promise.all(screens.map((screen) => screen.subscribeAsync('news')));
      await (await device('desk')).publishAsync('news', 'rain', { qos: 1 });
      await Promise.all(screens.map(({ messages }) => messages.first()));
      await typeInto(page.getByLabel('Client'), 'desk');
      await row('desk → PUBLISH news rain').click();
      await panel.getByText('And 3 more, of 53 deliveries').waitFor();
      await panel.getByRole('button', { name: 'Show more' }).click();
      await panel.getByText('Delivered to').nth(52).waitFor();

      await device('desk');
      await page.keyboard.press('2');
      await typeInto(page.getByLabel('Search'), 'desk ');
      await row('was taken over by').waitFor();
    },
  );

  pageTest(
    "shows a client's login without its claims, and what a saved capture leaves out",
    async ({ page, panel, row, sees, save, device }, t) => {
      const password = await new SignJWT({ sub: 'ann', roles: ['operator', 'viewer'], email: 'ann@home' })
        .setProtectedHeader({ alg: 'HS256' })
        .sign(Buffer.from(JWT_SECRET));
      await (await device('lamp', { username: 'ann', password })).publishAsync('t', 'on', { qos: 1 });
      await row('t on').waitFor();
      const file = tempFile(t, 'saved.pcapng', await save('Save pcapng'));
      await page.keyboard.press('2');
      await row('lamp').getByText('connected for').click();
      assert.match(await panel.textContent(), /Login jwt Roles operator, viewer/);
      assert.doesNotMatch(await page.content(), /ann@home/);

      page.removeAllListeners('request');
      await page.goto(`${(await opened(t, [file])).url}?view=topics`);
      await sees('hide=acks');
    },
    { query: '?hide=acks', settings: { JWT_SECRET } },
  );
});
