import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { parse, stringify } from 'yaml';
import { render, template } from '../deploy/helm.js';
import { run } from '../support/child.js';
import { tempFile } from '../support/files.js';
import { needs } from '../support/programs.js';
import { ALERTS_FILE, DASHBOARD_FILE } from './prometheus.js';

const UNIT_TESTS = fileURLToPath(new URL('alerts.yaml', import.meta.url));
const { rules } = parse(readFileSync(ALERTS_FILE, 'utf8')).groups[0];

async function assertPasses(unitTests) {
  const { code, stdout, stderr } = await run('promtool', ['test', 'rules', unitTests], { timeout: 120_000 });
  assert.equal(code, 0, stdout + stderr);
}

test('the alerts pass their unit tests, and each has one', needs('promtool'), async () => {
  for (const { alert } of rules) assert.ok(readFileSync(UNIT_TESTS, 'utf8').includes(`"${alert}"`), alert);
  await assertPasses(UNIT_TESTS);
});

test('each alert links to a runbook entry that says what it means, how to confirm it and what to do', () => {
  const guide = readFileSync(new URL('../../docs/production.md', import.meta.url), 'utf8');
  const entries = [...guide.matchAll(/^### (Mproxy\w+)\n([^]*?)(?=^##)/gm)];
  assert.deepEqual(
    entries.map(([, name]) => `docs/production.md#${name.toLowerCase()}`),
    rules.map(({ annotations }) => annotations.runbook_url),
  );
  for (const [, name, text] of entries)
    assert.match(text, /\*\*Meaning\.\*\*[^]+\*\*Confirm\.\*\*[^]+\*\*Fix\.\*\*/, name);
});

test('the chart ships the dashboard as it is, and neither file by default', needs('helm'), async () => {
  const plain = await render();
  assert.equal(plain.PrometheusRule, undefined);
  assert.equal(plain.named('ConfigMap', 'mqtt-mproxy-dashboard'), undefined);
  const { named } = await render({ dashboard: { enabled: true } });
  const { metadata, data } = named('ConfigMap', 'mqtt-mproxy-dashboard');
  assert.equal(metadata.labels.grafana_dashboard, '1');
  assert.equal(data['mproxy.json'], readFileSync(DASHBOARD_FILE, 'utf8'));
});

test(
  "the chart's alerts fire only for its namespace, and link to its runbook",
  needs('helm', 'promtool'),
  async (t) => {
    const prometheusRule = {
      enabled: true,
      runbookUrl: 'https://wiki.example/mproxy',
      disabled: ['MproxyDown'],
    };
    const { spec } = (await render({ prometheusRule })).PrometheusRule;
    assert.deepEqual(
      spec.groups[0].rules.map(({ alert }) => alert),
      rules.map(({ alert }) => alert).filter((alert) => alert !== 'MproxyDown'),
    );
    const expected = {
      exp_labels: { namespace: 'iot', severity: 'critical' },
      exp_annotations: {
        summary: 'A broker has left a request unanswered for 1m 30s.',
        runbook_url: 'https://wiki.example/mproxy#mproxybrokerfrozen',
      },
    };
    const unitTest = {
      interval: '1m',
      input_series: ['iot', 'other'].map((namespace) => ({
        series: `mproxy_broker_oldest_unacknowledged_seconds{namespace="${namespace}"}`,
        values: '90x5',
      })),
      alert_rule_test: [{ eval_time: '3m', alertname: 'MproxyBrokerFrozen', exp_alerts: [expected] }],
    };
    const file = { rule_files: [tempFile(t, 'rules.yaml', stringify(spec))], tests: [unitTest] };
    await assertPasses(tempFile(t, 'tests.yaml', stringify(file)));
  },
);

test('the chart refuses to disable an alert that does not exist', needs('helm'), async () => {
  const { stderr } = await template({ prometheusRule: { enabled: true, disabled: ['MproxyBrokerDwn'] } });
  assert.match(stderr, /there is no alert MproxyBrokerDwn; the alerts are MproxyDown, /);
});
