import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import { start } from '../support/child.js';
import { tempFile, tempFolder } from '../support/files.js';
import { freePort } from '../support/net.js';

const chartFile = (name) => fileURLToPath(new URL(`../../helm/mproxy/files/${name}`, import.meta.url));
export const ALERTS_FILE = chartFile('alerts.yaml');
export const DASHBOARD_FILE = chartFile('dashboard.json');

const MILLISECONDS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** Divides every duration in the text, such as `5m`, by `factor`. */
function spedUp(text, factor) {
  return text.replace(
    /\b(\d+)([smhd])\b/g,
    (_duration, count, unit) => `${Math.round((count * MILLISECONDS[unit]) / factor)}ms`,
  );
}

/**
 * Runs Prometheus with the shipped alerts, and with every duration divided by `factor`. `jobs` has the metrics ports
 * of each job, by its name.
 */
export async function startPrometheus(t, jobs, factor) {
  const interval = spedUp('30s', factor);
  const config = {
    global: { scrape_interval: interval, scrape_timeout: interval, evaluation_interval: interval },
    rule_files: [tempFile(t, 'alerts.yaml', spedUp(readFileSync(ALERTS_FILE, 'utf8'), factor))],
    scrape_configs: Object.entries(jobs).map(([name, ports]) => ({
      job_name: name,
      static_configs: [{ targets: ports.map((port) => `127.0.0.1:${port}`) }],
    })),
  };
  const address = `127.0.0.1:${await freePort()}`;
  await start(t, 'prometheus', [
    `--config.file=${tempFile(t, 'prometheus.yaml', stringify(config))}`,
    `--storage.tsdb.path=${tempFolder(t)}`,
    `--web.listen-address=${address}`,
  ]).printed(/Server is ready/);

  async function api(path, parameters) {
    const response = await fetch(`http://${address}/api/v1/${path}?${new URLSearchParams(parameters)}`);
    const { status, error, data } = await response.json();
    assert.equal(status, 'success', `${error}: ${JSON.stringify(parameters)}`);
    return data;
  }
  return { api, query: async (query) => (await api('query', { query })).result };
}
