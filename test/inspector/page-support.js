import assert from 'node:assert/strict';
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { RULES } from '../capture/support.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { launchChromium, launchFirefox, startInspected } from './support.js';

const BROWSERS = { chromium: launchChromium, 'firefox-esr': launchFirefox };
const VIEWPORT = { width: 1280, height: 720 };

/** Runs in the page. It makes the pauses between polls (long timers with no arguments) ten times shorter. */
function speedUpPolling() {
  const { setTimeout } = globalThis;
  globalThis.setTimeout = (action, delay, ...args) =>
    setTimeout(action, delay >= 1000 && args.length === 0 ? delay / 10 : delay, ...args);
}

async function inThisProcess(t) {
  const proxy = await startInspected(t);
  return { proxy, inspector: `http://127.0.0.1:${proxy.port}/` };
}

async function asCommand(t, extra) {
  const settings = { TARGET: (await startAedes(t)).url, HANDLERS: RULES, LOG_LEVEL: 'info', ...extra };
  const proxy = await startProxy(t, { ...settings, INSPECTOR_PORT: 0 });
  return { proxy, settings, inspector: proxy.started.inspector };
}

/** Replaces a field's text with real keystrokes. `fill()` sends no key events, so it cannot show a stray shortcut. */
export async function typeInto(field, text) {
  const { keyboard } = field.page();
  await field.press('ControlOrMeta+a');
  await keyboard.type(text);
}

/** Clicks a button, and returns the file that it saves. Playwright reports no `download` event for a blob in Firefox. */
async function download(button, folder) {
  const earlier = readdirSync(folder);
  await button.click();
  // Until a file is complete, it has a suffix, and Firefox keeps an empty file under its final name.
  const isSaved = (name) =>
    !earlier.includes(name) &&
    !/\.(?:part|crdownload)$/.test(name) &&
    statSync(join(folder, name), { throwIfNoEntry: false })?.size;
  return readFileSync(join(folder, await poll(() => readdirSync(folder).find(isSaved))));
}

/**
 * Defines a suite for each browser, or for those in the variable BROWSERS, by calling `define(pageTest)`. A suite's tests share a tab, and each gets its own
 * proxy, which runs as a child process if the test gives `settings`.
 */
export function describePage(title, define) {
  for (const program of process.env.BROWSERS?.split(',') ?? Object.keys(BROWSERS))
    describe(`${title}, in ${program}`, needs(program), () => define(pageTests(BROWSERS[program])));
}

function pageTests(launch) {
  let browser, page, downloadsPath;
  before(async () => {
    downloadsPath = mkdtempSync(join(tmpdir(), 'mproxy-downloads-'));
    browser = await launch({ downloadsPath });
    page = await browser.newPage();
    await page.addInitScript(speedUpPolling);
  });
  after(async () => {
    await browser.close();
    rmSync(downloadsPath, { recursive: true, force: true });
  });

  async function open(t, query = '', extra = undefined) {
    const { proxy, settings, inspector } = await (extra ? asCommand(t, extra) : inThisProcess(t));
    const faults = [];
    await page.setViewportSize(VIEWPORT);
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('console', (line) => /Security Policy|Trusted/.test(line.text()) && faults.push(line.text()));
    page.on('request', (request) => request.url().includes(inspector) || faults.push(request.url()));
    await page.goto(inspector + query);
    return {
      page,
      proxy,
      settings,
      faults,
      panel: page.getByRole('complementary'),
      row: (hasText) => page.getByRole('row').filter({ hasText }),
      sees: (text) => page.getByText(text).first().waitFor(),
      device: (clientId, options) => connectClient(t, proxy.url, { clientId, ...options }),
      save: (button) => download(page.getByRole('button', { name: button }), downloadsPath),
    };
  }

  /** The test fails if the page throws, breaks its security policy or asks another server. */
  return function pageTest(name, body, { query, settings } = {}) {
    test(name, async (t) => {
      try {
        const context = await open(t, query, settings);
        await body(context, t);
        assert.deepEqual(context.faults, []);
      } finally {
        await page.goto('about:blank');
        for (const event of ['pageerror', 'console', 'request']) page.removeAllListeners(event);
      }
    });
  };
}
