import assert from 'node:assert/strict';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { describePage, typeInto } from './page-support.js';

const CONTROLS = { query: '?view=clients', settings: { INSPECTOR_CONTROLS: true } };

const payloadsOf = async (device) => {
  // The answer to this comes after all that was sent to the device before.
  await device.publishAsync('sync', '', { qos: 1 });
  return device.messages.map(({ payload }) => payload);
};

describePage("the page's actions", (pageTest) => {
  pageTest(
    'takes keys in a field as text, and sends once, to the chosen one of two clients with no id',
    async ({ page, panel, row, device }) => {
      const first = await device('');
      const second = await device('');
      await row('(no id) #2').getByText('connected for').click();
      await panel.getByText('Send a message').click();
      await typeInto(panel.getByLabel('Topic'), 'lamp/1');
      const payload = '{"level":30,\n"a":"close 21.5 4/p"}';
      await typeInto(panel.getByLabel('Payload'), payload);
      await panel.getByRole('button', { name: 'Send through (no id) #2' }).dblclick({ delay: 30 });
      await panel.getByText('Sent to (no id) #2').waitFor();
      assert.deepEqual([await payloadsOf(first), await payloadsOf(second)], [[], [payload]]);

      await panel.getByLabel('Topic').focus();
      for (let repeats = 0; repeats < 5; repeats++) await page.keyboard.down('Enter');
      await page.keyboard.up('Enter');
      await panel.getByText('Sent to (no id) #2').waitFor();
      assert.equal((await payloadsOf(second)).length, 2);

      const focused = () => page.evaluate('document.activeElement.role');
      await page.keyboard.press('Escape');
      assert.deepEqual([await focused(), await panel.count()], ['grid', 1]);
      await panel.getByText('Send a message').focus();
      await page.keyboard.press('Escape');
      await panel.waitFor({ state: 'detached' });
      assert.equal(await focused(), 'grid');
    },
    CONTROLS,
  );

  pageTest(
    'fails visibly when the chosen connection has closed, even if its id is back',
    async ({ page, panel, row, device }) => {
      const lamp = await device('lamp');
      const door = await device('door');
      await lamp.publishAsync('cmd', 'open', { qos: 1 });
      await row('lamp').getByText('connected for').click();
      await panel.getByText('Send a message').click();
      await typeInto(panel.getByLabel('Topic'), 'cmd');
      await lamp.endAsync();
      const again = await device('lamp');
      await panel.getByText('lamp #1 has closed').waitFor();
      await panel.getByRole('button', { name: 'Send through lamp #1' }).click();
      await panel.getByText('Could not send it to lamp #1: connection 1 is not open').waitFor();

      await door.subscribeAsync('cmd');
      await page.getByRole('link', { name: 'Packets', exact: true }).click();
      await row('cmd open').click();
      await panel.getByText('Edit and resend').click();
      await panel.getByText('lamp #1 has closed').waitFor();
      await panel.getByRole('button', { name: 'Send through lamp #1' }).click();
      await panel.getByText('Could not send it to the broker as lamp #1').waitFor();
      assert.deepEqual([await payloadsOf(door), await payloadsOf(again)], [[], []]);
      await panel.getByLabel('Through').selectOption({ label: 'lamp #3' });
      // A second click on the same spot could come soon enough to count as a double-click.
      await panel.getByRole('button', { name: 'Send through lamp #3' }).press('Enter');
      await door.messages.first(({ payload }) => payload === 'open');
    },
    CONTROLS,
  );

  pageTest(
    'disconnects one client and adds one fault for a double-click',
    async ({ page, panel, row, sees, device }) => {
      const a = await device('a*');
      const others = [await device('ab'), await device('ac')];
      await row('a*').getByText('connected for').click();
      await panel.getByText('Add a fault').click();
      await panel.getByLabel('Packet').selectOption('puback');
      await panel.getByRole('button', { name: 'Add', exact: true }).dblclick({ delay: 30 });
      await sees('Added fault 1 for a* #1');
      await sees('drops PUBACK of a* #1 (0 of 1 so far)');
      await others[0].publishAsync('t', '', { qos: 1 });
      assert.equal(await page.getByRole('alert').count(), 1);
      await panel.getByRole('button', { name: 'Close' }).click();

      await row('a*').getByRole('button', { name: 'Disconnect' }).dblclick({ delay: 30 });
      const dialog = page.getByRole('dialog', { name: 'Disconnect a* #1?' });
      await dialog.getByRole('button', { name: 'Disconnect' }).dblclick({ delay: 30 });
      await a.closed;
      await sees('Disconnected a* #1');
      await sees('2 open, 1 recently closed');
      assert.equal(await page.getByRole('dialog').count(), 0);
      await page.getByRole('alert').waitFor({ state: 'detached' });

      await row('ab').getByRole('button', { name: 'Disconnect' }).click();
      await others[0].endAsync();
      await sees('1 open, 2 recently closed');
      await page.getByRole('dialog').getByRole('button', { name: 'Disconnect' }).click();
      await sees('Could not disconnect ab #2');
      await others[1].publishAsync('t', '', { qos: 1 });
    },
    CONTROLS,
  );

  pageTest(
    'refuses a form and a link from before a restart, though the connection number is in use again',
    async ({ page, panel, row, sees, device, proxy, settings }, t) => {
      await device('lamp');
      await row('lamp').getByText('connected for').click();
      await panel.getByText('Send a message').click();
      await typeInto(panel.getByLabel('Topic'), 'cmd');
      await proxy.stop();
      const again = await startProxy(t, { ...settings, INSPECTOR_PORT: new URL(page.url()).port });
      const door = await connectClient(t, again.url, { clientId: 'door' });
      await sees('This view is from before a restart');
      await panel.getByRole('button', { name: 'Send through lamp #1' }).click();
      await sees('Could not send it to lamp #1: the proxy has restarted');
      await panel.getByRole('button', { name: 'Disconnect lamp #1' }).click();
      await sees('Could not disconnect lamp #1: the proxy has restarted');
      assert.deepEqual(await payloadsOf(door), []);

      await page.reload();
      await sees('This view is from before a restart');
      assert.equal(await page.getByText('door').count(), 0);
      await page.getByRole('button', { name: 'Show the current state' }).click();
      await row('door').waitFor();
      assert.equal(await panel.count(), 0);
    },
    CONTROLS,
  );

  pageTest(
    'carries out and reports every action that waits for a slow proxy, even if its panel is closed',
    async ({ page, panel, row, sees, device, proxy }) => {
      const devices = [await device('lamp'), await device('door')];
      await row('door').getByText('connected for').waitFor();
      await row('lamp').getByText('connected for').click();
      await panel.getByText('Send a message').click();
      await typeInto(panel.getByLabel('Topic'), 'not/a/#');
      proxy.process.kill('SIGSTOP');
      try {
        await page.keyboard.press('Enter');
        await panel.getByRole('button', { name: 'Close' }).click();
        for (const name of ['lamp', 'door']) {
          await row(name).getByRole('button', { name: 'Disconnect' }).click();
          await page.getByRole('dialog').getByRole('button', { name: 'Disconnect' }).click();
        }
      } finally {
        proxy.process.kill('SIGCONT');
      }
      await sees('Disconnected lamp #1');
      await sees('Disconnected door #2');
      await Promise.all(devices.map(({ closed }) => closed));
      await sees('Could not send it to lamp #1');
      await page.getByRole('button', { name: 'Dismiss' }).click();
      await page.getByText('Could not send').waitFor({ state: 'detached' });
    },
    CONTROLS,
  );

  pageTest(
    'scrolls to the result of a form on a small screen, and follows no link on the second click of a double-click',
    async ({ page, panel, row, device }) => {
      await page.setViewportSize({ width: 390, height: 700 });
      await device('lamp');
      await row('lamp').getByText('connected for').click();
      await panel.getByText('Send a message').click();
      await typeInto(panel.getByLabel('Topic'), 'not/a/#');
      await page.keyboard.press('Enter');
      const result = await panel.getByText('Could not send').boundingBox();
      const visible = await panel.boundingBox();
      assert.ok(result.y < visible.y + visible.height);

      await page.getByRole('link', { name: 'Topics' }).dblclick();
      await page.evaluate('history.back()');
      await row('lamp').getByText('connected for').waitFor();
    },
    CONTROLS,
  );

  pageTest(
    'says that an acknowledgement was dropped',
    async ({ page, panel, row, sees, device }) => {
      const lamp = await device('lamp');
      await row('lamp').getByText('connected for').click();
      await panel.getByRole('button', { name: 'Lose its next PUBACK' }).click();
      await sees('Added fault 1 for lamp #1');
      lamp.publish('state', 'on', { qos: 1 }, () => {});
      await page.keyboard.press('1');
      await row('state on').click();
      await panel.getByText(/PUBACK after .* was dropped, and did not arrive: lost by fault 1/).waitFor();
    },
    CONTROLS,
  );
});
