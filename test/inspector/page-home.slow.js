import assert from 'node:assert/strict';
import { describePage, typeInto } from './page-support.js';

/** 120 topics, of which the last by name has the most bytes. */
async function publishHomeTopics(hub) {
  for (let room = 0; room < 20; room++)
    for (const name of ['air', 'door', 'heat', 'lamp', 'plug', 'window'])
      hub.publish(`home/room${room}/${name}/sensor/state`, name === 'air' ? '' : `${-room}.5`);
  await hub.publishAsync('home/room19/window/sensor/state', 'x'.repeat(5000), { qos: 1 });
}

const isUnclipped = (locator) =>
  locator.evaluate(
    (element) => element.scrollHeight <= element.clientHeight && element.scrollWidth <= element.clientWidth,
  );
const colourOf = (locator, name = 'color') =>
  locator.evaluate((element, property) => globalThis.getComputedStyle(element)[property], name);

describePage("the page, with a home's traffic", (pageTest) => {
  pageTest(
    'shows values at once, folds them all, and sorts them all',
    async ({ page, panel, row, device }) => {
      const firstRow = page.locator('[aria-rowindex="2"]');
      await device('idle');
      const hub = await device('hub');
      await publishHomeTopics(hub);
      const fields = Object.fromEntries(Array.from('abcdefghijk', (name, index) => [name, index]));
      for (let count = 0; count < 2; count++)
        await hub.publishAsync('solar', JSON.stringify(fields), { qos: 1 });
      await page.keyboard.press('3');
      await row('air/sensor/state (empty)').first().waitFor();
      assert.ok((await row('sensor/state').count()) > 20);
      await page.getByRole('button', { name: 'Fold all' }).click();
      await row('room0').waitFor({ state: 'detached' });
      await row('solar').click();
      await page.reload();
      await panel.getByRole('button', { name: 'Show 3 more fields' }).click();
      await panel.getByRole('img', { name: 'k over time' }).waitFor();

      await page.getByRole('button', { name: 'Bytes', exact: true }).click();
      await firstRow.getByText('home/room19/window/sensor/state').waitFor();
      await page.getByRole('button', { name: 'Last value' }).click();
      await firstRow.getByText('-19.5').waitFor();

      await hub.endAsync();
      await device('hub');
      await page.getByRole('link', { name: 'Clients' }).click();
      await page.getByRole('button', { name: 'Sum by id' }).click();
      await page.getByRole('button', { name: 'Bytes', exact: true }).click();
      await page.reload();
      await firstRow.filter({ hasText: /hub.* KiB .*connected for/ }).click();
      await panel.getByText('Ask why').click();
      await page.getByRole('heading', { name: 'Connected' }).waitFor();
    },
  );

  pageTest(
    'hides acks, links to a packet, and saves readings',
    async ({ page, panel, row, sees, save, device }) => {
      const meter = await device('meter');
      await meter.subscribeAsync('t');
      await meter.publishAsync('t', '-3.5', { qos: 1 });
      await row('PUBACK').waitFor();
      assert.match(await row('PUBACK').ariaSnapshot(), /meter downlink PUBACK id \d+/);
      assert.match(await row('PUBACK').textContent(), /meter ← PUBACK id \d+/);
      await page.getByRole('button', { name: 'Hide acks' }).click();
      await row('PUBACK').waitFor({ state: 'detached' });

      await page.getByLabel('Direction').selectOption('uplink');
      await typeInto(page.getByLabel('From'), '1h');
      await row('CONNACK').waitFor({ state: 'detached' });
      await row('-3.5').click();
      await page.reload();
      await panel.getByText('client → broker').waitFor();
      await page.getByRole('row', { selected: true }).getByText('-3.5').waitFor();
      const resume = page.getByRole('button', { name: 'Resume' });
      await resume.hover();
      assert.doesNotMatch(await colourOf(resume, 'backgroundColor'), /^rgb\(2\d\d, 2\d\d/);

      assert.equal(String(await save('Save CSV')).match(/,publish,t,-3\.5,/g).length, 1);
      await page.goto(page.url().replace(/at=\d{4}/, 'at=1999'));
      await panel.getByText('has left the history').waitFor();
      await typeInto(page.getByLabel('Until'), '30m');
      await sees('No packet matches');
    },
  );

  pageTest(
    'distinguishes a failure from a normal disconnect, and shows its whole cause, at any width',
    async ({ page, panel, row, device }) => {
      await (await device('polite')).endAsync();
      (await device('broken')).stream.write('\x30\x09\0\x07a/day+1');
      await row('dropped').click();
      assert.equal(await panel.locator('mark').last().textContent(), '+');
      await page.keyboard.press('Escape');
      for (const [key, width] of [
        ['1', 390],
        ['2', 390],
        ['2', 1280],
      ]) {
        await page.setViewportSize({ width, height: 800 });
        await page.keyboard.press(key);
        await page.getByRole('grid', { name: key === '1' ? 'Packets' : 'Clients' }).waitFor();
        await page.evaluate(
          'new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve)))',
        );
        assert.ok(await isUnclipped(row('✕ failed').getByText(/wildcard.*\[MQTT-/)));
        assert.notEqual(
          await colourOf(page.getByText('✕ failed')),
          await colourOf(page.getByText('○ closed')),
        );
        assert.ok((await page.locator('.toolbar').boundingBox()).height < 50);
      }
    },
  );
});
