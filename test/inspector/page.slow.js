import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { opened } from '../capture/support.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { describePage, typeInto } from './page-support.js';

describePage('the page', (pageTest) => {
  pageTest(
    'loses a PUBACK in two clicks, resends an edited message, and clears a retained one',
    async ({ page, panel, row, sees, device }) => {
      const dev = await device('dev');
      await dev.subscribeAsync('t');
      await dev.publishAsync('t', 'first', { qos: 1, retain: true });
      await row('dev').click();
      await panel.getByRole('button', { name: 'Lose its next PUBACK' }).click();
      await page.getByRole('alert').getByText('drops PUBACK of dev').waitFor();
      dev.publish('other', '', { qos: 1 }, () => {});
      await page.getByRole('alert').waitFor({ state: 'detached' });

      await page.getByRole('link', { name: 'Packets', exact: true }).click();
      await sees('lost by fault 1');
      await row('first').first().click();
      await panel.getByText('Edit and resend').click();
      await panel.getByLabel('Through').waitFor();
      await typeInto(panel.getByRole('textbox', { name: 'Payload' }), 'second');
      await panel.getByRole('button', { name: 'Send' }).click();
      await dev.messages.first(({ payload }) => payload === 'second');

      await page.getByRole('link', { name: 'Topics' }).click();
      await row('second').click();
      await panel.getByText('Clear its retained message').click();
      await panel.getByRole('button', { name: 'Clear as dev #1' }).click();
      await dev.messages.first(({ payload }) => payload === '');
      await panel.getByText('Add a fault').click();
      await panel.getByLabel('Action').selectOption('delay');
      await panel.getByRole('button', { name: 'Add', exact: true }).click();
      await sees('delays by 2000 ms any packet on t');
      await page.getByRole('button', { name: 'End it' }).click();
      await page.getByRole('alert').waitFor({ state: 'detached' });
    },
    { query: '?view=clients', settings: { INSPECTOR_CONTROLS: true } },
  );

  pageTest('shows a capture, and what it lacks', async ({ page, row, sees }, t) => {
    const { url } = await opened(t, [
      fileURLToPath(new URL('../compat/capture-76418b7.pcapng', import.meta.url)),
    ]);
    page.removeAllListeners('request');
    await page.goto(url);
    await row('admin/ is closed').waitFor();
    // With more than one warning, the banner starts collapsed.
    await page.getByText('Not all of the capture is shown').click();
    await sees('Packets of which the capture has only the start: 2');
    await sees(/^Capture of /);
    await page.getByRole('link', { name: 'Clients' }).click();
    await row('panel').click();
    assert.equal(await page.getByRole('button', { name: 'Disconnect' }).count(), 0);
  });

  pageTest('explains a rewrite and a denial, by keyboard', async ({ page, panel, row, sees, device }) => {
    await sees('Waiting for the first packet');
    const lamp = await device('lamp');
    await lamp.publishAsync('old', '12345678901234567890', { qos: 1 });
    lamp.publish('admin/a', '{"n":12345678901234567890}');
    await row('admin/a').waitFor();

    await page.keyboard.press('l');
    await page.keyboard.press('ArrowUp');
    await panel.getByText('Denied by rules: admin/ is closed').waitFor();
    const payload = panel.getByRole('region', { name: 'Payload' }).locator('pre');
    assert.equal(await payload.textContent(), '{\n  "n": 12345678901234567890\n}');
    await page.keyboard.press('ArrowUp');
    await page.keyboard.press('ArrowUp');
    assert.deepEqual(
      [await panel.locator('del').textContent(), await panel.locator('ins').textContent()],
      ['old', 'new'],
    );
    await panel.getByText(/after [\d.]+ ms/).waitFor();
    await panel.getByRole('region', { name: 'Payload after' }).getByRole('button', { name: 'Hex' }).click();
    await panel.getByText('7b 22 77 61 73').first().waitFor();
    await page.keyboard.press('Escape');
    await panel.waitFor({ state: 'detached' });
  });

  pageTest(
    'keeps its filters in the URL, and says what is wrong with one',
    async ({ page, row, sees, device }) => {
      const lamp = await device('lamp');
      for (const topic of ['a/1', 'b/1']) await lamp.publishAsync(topic, '', { qos: 1 });
      await typeInto(page.getByLabel('Topic'), 'a/#/x');
      await sees('Topic must be a topic filter');
      await typeInto(page.getByLabel('Topic'), 'a/#');
      await page.getByLabel('Outcome').selectOption('forwarded');
      assert.equal(new URL(page.url()).search, '?topic=a%2F%23&outcome=forwarded');
      await page.reload();
      await row('a/1').waitFor();
      assert.equal(await row('lamp').count(), 1);
    },
  );

  pageTest(
    'draws only what is in view, follows the tail, and pauses on scrolling up',
    async ({ page, row, sees, device }) => {
      await sees('Waiting for the first packet');
      const lamp = await device('lamp');
      for (let number = 1; number <= 300; number++) lamp.publish(`n/${number}`, '');
      await row('n/300').waitFor();
      assert.ok((await page.getByRole('row').count()) < 100);

      await page.getByRole('grid').evaluate((grid) => grid.scrollTo(0, 0));
      await row('CONNACK').waitFor();
      lamp.publish('later', '');
      await sees('Paused, 1 new');
      assert.equal(await page.getByRole('grid').getAttribute('aria-rowcount'), '304');
      await page.keyboard.press('p');
      await row('later').waitFor();
    },
  );

  pageTest('stays scrolled up when packets arrive before the scroll event', async ({ page, row, device }) => {
    const lamp = await device('lamp');
    const grid = page.getByRole('grid');
    for (let number = 1; number <= 100; number++) lamp.publish(`n/${number}`, '');
    await row('n/100').waitFor();

    // A browser fires the scroll event only at its next frame. Here the event is suppressed entirely.
    await grid.evaluate((element) => {
      element.ownerDocument.addEventListener('scroll', (event) => event.stopPropagation(), true);
      element.scrollTo(0, 0);
    });
    lamp.publish('later', '');
    await page.locator('[aria-rowcount="105"]').or(page.getByText('Paused, 1 new')).first().waitFor();
    assert.equal(await grid.evaluate((element) => element.scrollTop), 0);
    await page.getByRole('button', { name: 'Resume' }).waitFor();
  });

  pageTest('follows the tail while its window changes size', async ({ page, row, device }) => {
    const lamp = await device('lamp');
    for (const height of [400, 900, 500, 1000]) {
      for (let number = 1; number <= 60; number++) lamp.publish(`${height}/${number}`, '');
      await page.setViewportSize({ width: 1280, height });
      await row(`${height}/60`).waitFor();
    }
    assert.equal(await page.getByText('Paused').count(), 0);
  });

  pageTest('follows the tail when its view grows and at once shrinks', async ({ page, row, device }) => {
    const lamp = await device('lamp');
    for (let number = 1; number <= 100; number++) lamp.publish(`n/${number}`, '');
    await row('n/100').waitFor();

    // The height changes on every frame, as when a window's edge is dragged.
    await page.locator('body').evaluate(async (body) => {
      for (const height of [900, 400, 1100, 400, 400, 400]) {
        await new Promise((resolve) => globalThis.requestAnimationFrame(() => setTimeout(resolve)));
        body.style.height = `${height}px`;
      }
    });
    lamp.publish('later', '');
    await row('later').or(page.getByText('Paused')).first().waitFor();
    assert.equal(await page.getByText('Paused').count(), 0);
  });

  pageTest('stays resumed when its width changes beside a panel', async ({ page, panel, row, device }) => {
    const lamp = await device('lamp');
    lamp.publish('chosen', '');
    await row('chosen').click();
    await panel.waitFor();
    await page.getByRole('button', { name: 'Resume' }).click();
    for (let number = 1; number <= 100; number++) lamp.publish(`n/${number}`, '');
    await row('n/100').waitFor();

    await page.setViewportSize({ width: 1200, height: 720 });
    await page.evaluate(() => new Promise(globalThis.requestAnimationFrame));
    lamp.publish('later', '');
    await row('later').or(page.getByText('Paused')).first().waitFor();
    assert.equal(await page.getByText('Paused').count(), 0);
  });

  pageTest(
    'reports packets that the stream dropped, and one that has left the history',
    async ({ page, panel, row, sees, device }) => {
      const lamp = await device('lamp');
      lamp.publish('first', 'its payload');
      await row('first').waitFor();
      await page.keyboard.press('p');
      for (let number = 0; number < 3000; number++) lamp.publish('flood', '');
      await sees('Paused, 3,000 new');
      await row('first').click();
      await panel.getByText('has left the history').waitFor();
      await panel.getByText('its payload').waitFor();
      await page.keyboard.press('p');
      await page.getByRole('grid').focus();
      await page.keyboard.press('End');
      const gap = row(/\d packets? not shown/);
      for (let pages = 0; pages < 200 && (await gap.count()) === 0; pages++)
        await page.keyboard.press('PageUp');
      assert.ok((await gap.count()) > 0);
    },
    { settings: { INSPECTOR_BUFFER: '64KiB' } },
  );

  pageTest(
    'goes from a client to its packets and back, and disconnects it',
    async ({ page, row, sees, device }) => {
      await sees('No client has connected yet');
      const [lamp] = [await device('lamp & co'), await device('door')];
      await page.getByRole('link', { name: 'lamp & co' }).click();
      await row('CONNACK').waitFor();
      assert.equal(await row('door').count(), 0);
      await page.goBack();
      await row('lamp & co').getByRole('button', { name: 'Disconnect' }).click();
      await page
        .getByRole('dialog', { name: /^Disconnect lamp & co #\d+\?$/ })
        .getByRole('button', { name: 'Disconnect' })
        .click();
      await lamp.closed;
      await row('by the proxy: disconnected from the inspector').waitFor();
    },
    { query: '?view=clients' },
  );

  pageTest('shows topics as a tree that folds, and diagnoses', async ({ page, row, sees, device }) => {
    await page.keyboard.press('4');
    await sees('Nothing looks wrong');
    const lamp = await device('lamp');
    for (const payload of ['stale', '{"on":true}\0'])
      await lamp.publishAsync('home/hall/lamp', payload, { qos: 1 });
    await lamp.publishAsync('home/hall/door', 'shut', { qos: 1 });
    await sees('JSON ends in a NUL byte');
    await page.keyboard.press('3');
    await row('{"on":true}\\u0000').waitFor();
    await row('hall').getByText('2 topics').click();
    await page.keyboard.press('ArrowLeft');
    await row('lamp').waitFor({ state: 'detached' });
    await page.keyboard.press('Enter');
    await row('stale').waitFor();
    assert.equal(await page.getByLabel('Topic').inputValue(), 'home/hall/#');
  });

  pageTest(
    "shows a device's markup and controls as text in every view",
    async ({ page, panel, row, sees, device }) => {
      const markup = '<img src=x>\u202e';
      const shown = '<img src=x>\\u202e';
      await (await device(markup)).publishAsync(markup, `{"a":"${markup}`, { qos: 1 });
      await row('PUBLISH').click();
      await panel.locator('pre').getByText(shown).waitFor();
      for (const [key, landmark] of [
        ['1', 'Paused'],
        ['2', 'connected for'],
        ['3', 'Last value'],
        ['4', 'JSON cut short'],
      ]) {
        await page.keyboard.press(key);
        await sees(landmark);
        await sees(shown);
        assert.equal(await page.locator('main img').count(), 0);
        assert.doesNotMatch(await page.locator('main').textContent(), /\u202e/);
      }
    },
  );

  pageTest(
    'searches decoded payloads, shows a journey, and copies a command',
    async ({ page, panel, row, device }) => {
      const [meter, wall] = [await device('meter-7'), await device('wall')];
      await wall.subscribeAsync('home/#');
      await meter.publishAsync('home/power', Buffer.from('a16577617474731901a4', 'hex'), { qos: 1 });
      await row('opened').first().waitFor();
      await typeInto(page.getByLabel('Search'), '420');
      await typeInto(page.getByLabel('Client'), 'TER');
      await row('wall').first().waitFor({ state: 'detached' });
      await row('cbor? {"watts":420}').click();
      await panel.getByRole('button', { name: 'cbor (a guess)' }).waitFor();
      await panel
        .getByRole('region', { name: 'Journey' })
        .getByText(/Delivered to wall \+[\d.]+ ms/)
        .waitFor();
      await panel.getByText('Copy as mosquitto_pub').click();
      await panel.getByText('Copied').waitFor();
      await page.getByLabel('Topic').press('ControlOrMeta+v');
      assert.match(
        await page.getByLabel('Topic').inputValue(),
        /^printf '\\241ewatts.*' \| mosquitto_pub -t 'home\/power' -q 1 -s$/,
      );
    },
  );

  pageTest('chooses several types, and hides pings', async ({ page, row, device }) => {
    const lamp = await device('lamp');
    lamp.stream.write(Buffer.of(0xc0, 0));
    await row('PINGRESP').waitFor();
    await page.getByText('Type').click();
    await page.getByLabel('Hide pings').check();
    await row('PINGRESP').waitFor({ state: 'detached' });
    await row('CONNACK').waitFor();
    await page.getByLabel('Hide pings').uncheck();
    for (const type of ['pingreq', 'connack']) await page.getByLabel(type).check();
    await row('PINGREQ').waitFor();
    assert.equal(new URL(page.url()).searchParams.get('type'), 'connack,pingreq');
  });

  pageTest('plots a topic and answers why, at 390 px', async ({ page, panel, row, sees, device }) => {
    await page.setViewportSize({ width: 390, height: 800 });
    const fits = async () =>
      assert.ok(
        await page.evaluate(
          '[...document.querySelectorAll("html, .top, .table, .panel")].every((one) => one.scrollWidth <= 390)',
        ),
      );
    await (await device('panel')).subscribeAsync('Room');
    const sensor = await device('sensor');
    for (const t of [20, 21]) await sensor.publishAsync('room', JSON.stringify({ t }), { qos: 1 });
    await row('{"t":21}').waitFor();
    await fits();
    await page.keyboard.press('2');
    await sees('connected for');
    await fits();
    await page.keyboard.press('3');
    await row('room').click();
    await panel.getByRole('img', { name: 't over time' }).waitFor();
    assert.deepEqual(
      [await panel.locator('del').textContent(), await panel.locator('ins').textContent()],
      ['20', '21'],
    );
    await fits();
    await panel.getByText('Ask why').click();
    await typeInto(page.getByLabel('Client'), 'panel');
    await sees('they differ in letter case');
    await fits();
  });

  pageTest(
    'says that the broker is unreachable',
    ({ page }) => page.getByRole('alert').getByText('is unreachable').waitFor(),
    {
      settings: { TARGET: 'mqtt://127.0.0.1:1' },
    },
  );

  pageTest(
    'asks for the token, and then streams and saves a capture with it',
    async ({ page, row, sees, save, device }) => {
      await device('lamp');
      for (const token of ['wrong', 'sesame']) {
        await typeInto(page.getByLabel('Token'), token);
        await page.keyboard.press('Enter');
        if (token === 'wrong') await sees('That token is wrong');
      }
      await row('CONNACK').waitFor();
      assert.match((await save('Save pcapng')).toString('latin1'), /^\n\r\r\n.*lamp/s);
      assert.doesNotMatch(page.url(), /sesame/);
    },
    { settings: { INSPECTOR_TOKEN: 'sesame' } },
  );

  pageTest(
    'keeps its data while the proxy is down, and resumes when it is back',
    async (context, t) => {
      const { page, proxy, settings, row, sees, device } = context;
      await device('before');
      await row('CONNACK').waitFor();
      await proxy.stop();
      await sees('The proxy is unreachable');
      assert.equal(await row('before').count(), 3);

      const again = await startProxy(t, { ...settings, INSPECTOR_PORT: new URL(page.url()).port });
      await connectClient(t, again.url, { clientId: 'after' });
      await row('after').first().waitFor();
      await page.getByRole('alert').waitFor({ state: 'detached' });
    },
    { settings: {} },
  );
});
