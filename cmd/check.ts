// `mproxy check`: validates the settings and files. Its flags select one further check, each implemented in check/.

import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { parseArgs } from 'node:util';
import { pino } from 'pino';
import type { SettingSources } from '../lib/config/env-file-watch.js';
import { readSettings } from '../lib/config/environment.js';
import { traceWarning } from '../lib/config/tracing.js';
import { PREFIX, type Settings } from '../lib/config/settings.js';
import { fileError } from '../lib/support/errors.js';
import { printable } from '../lib/support/printable.js';
import { Problems } from '../lib/support/problems.js';
import { claimsFromFlags } from './check/claim-flags.js';
import { explain } from './check/explain.js';
import type { CheckResult } from './check/result.js';
import { capturePaths } from './file-flag.js';
import { readPiped } from './password-input.js';
import { tryBroker } from './check/try-broker.js';
import { type Plan, planFor } from '../lib/service/plan.js';
import { configuredBrokers } from '../lib/service/target.js';
import { formatTime } from '../lib/service/tls-check/certificate.js';
import { withoutQuery } from '../lib/transport/endpoint.js';
import { USAGE } from './usage.js';

/** A line for each configured server that the plain `mproxy check` does not contact. */
function notTriedLines({ listeners, targets }: Plan, { explicitlySet }: Settings): string[] {
  const unused = listeners.find(({ target }) => !targets.some(({ url }) => url === target.url))?.target.url;
  const backEnds = (['AUTH_URL', 'ACL_URL', 'JWT_JWKS_URL', 'OIDC_ISSUER', 'HTTP_TARGET'] as const).filter(
    (name) => explicitlySet.has(name),
  );
  const names = [
    ...backEnds.map((name) => PREFIX + name),
    ...(unused ? [`the default WebSocket broker, ${withoutQuery(unused)}`] : []),
  ];
  return names.map((name) => `not tried: ${name}`);
}

/** The verdict on the settings and files, with what a client or a broker will find wrong with the TLS files. */
function filesResult({ tls, auth, note }: Plan): CheckResult {
  const findings = tls?.findings() ?? [];
  const isGood = findings.every(({ severity }) => severity !== 'error');
  const expiries = tls
    ?.expiries()
    .map(({ kind, expiresAt }) => `${tls.nameOf(kind)}: earliest expiry ${formatTime(expiresAt)}`);
  return {
    isGood,
    lines: [
      ...findings.map(({ severity, text }) => `${severity}: ${text}`),
      isGood
        ? 'The settings and files are valid.'
        : 'The proxy would start, but TLS handshakes would fail until the errors above are fixed.',
      `auth: ${auth}`,
      ...(note ? [note] : []),
      ...(expiries ?? []),
    ],
  };
}

function payloadFrom(text: string | undefined, path: string | undefined): Buffer | undefined {
  if (path === undefined) return text === undefined ? undefined : Buffer.from(text);
  if (text !== undefined) throw new Error('expected --payload or --payload-file, not both');
  try {
    return readFileSync(path);
  } catch (error) {
    throw fileError('read', path, error);
  }
}

/** Probes each broker with the user name and password that were passed, or else with the proxy's own credentials. */
async function probeAll(
  plan: Plan,
  settings: Settings,
  user?: string,
  password?: Buffer,
): Promise<CheckResult[]> {
  const { probe } = await import('./check/probe.js');
  const { TARGET_USERNAME: username, TARGET_PASSWORD: proxyPassword } = settings;
  const credentials =
    (user ?? password) === undefined
      ? { username, password: proxyPassword === undefined ? undefined : Buffer.from(proxyPassword) }
      : { username: user ?? '', password };
  return Promise.all(configuredBrokers(plan).map(({ target }) => probe(target, settings, credentials)));
}

export async function run(args: string[], sources?: SettingSources): Promise<void> {
  const { values, positionals } = parseArgs({ args, options: USAGE.check.flags, allowPositionals: true });
  const { user, 'client-id': clientId, address, publish, subscribe, retain = false, probe } = values;
  const file = capturePaths(values.file, positionals);
  const payload = payloadFrom(values.payload, values['payload-file']);
  if (file && Object.keys(values).length > 1) throw new Error('--file takes no other option');
  if (probe && Object.keys(values).some((name) => !['probe', 'user', 'password-stdin'].includes(name)))
    throw new Error('--probe takes no option but --user and --password-stdin');
  if (publish === undefined && (payload ?? retain))
    throw new Error('--payload and --retain go with --publish');
  if (values['password-stdin'] && (values.role ?? values.claim))
    throw new Error(
      'with --password-stdin, the login gives the roles and claims; leave out --role and --claim',
    );
  if (address !== undefined && !isIP(address)) throw new Error('--address: expected an IP address');
  const topic = publish ?? subscribe;
  if (args.length > 0 && !file && !probe && (publish === undefined) === (subscribe === undefined)) {
    throw new Error('expected either --publish TOPIC or --subscribe FILTER');
  }
  const problems = new Problems();
  const { settings, warnings } = readSettings(process.env, problems);
  const trace = traceWarning(settings, sources);
  if (trace) warnings.push(trace);
  // Warnings that handlers log while they load become part of the report.
  const write = (line: string): void => void warnings.push((JSON.parse(line) as { msg?: string }).msg ?? '');
  // With any flag, audit-only mode is turned off, so that the answer shows what the checks would enforce.
  const hasArgs = args.length > 0;
  const plan = await planFor(
    hasArgs ? { ...settings, AUDIT_ONLY: false } : settings,
    pino({ level: 'warn' }, { write }),
    problems,
  );

  const results: CheckResult[] = [{ isGood: true, lines: warnings.map((warning) => `warning: ${warning}`) }];
  const password = values['password-stdin'] ? Buffer.from(await readPiped()) : undefined;
  if (probe) {
    results.push(...(await probeAll(plan, settings, user, password)));
  } else if (file) {
    results.push(await (await import('./check/dry-run.js')).dryRun(plan.chain, settings, file));
  } else if (topic === undefined) {
    results.push(filesResult(plan));
    results.push(
      ...(await Promise.all(configuredBrokers(plan).map((broker) => tryBroker(broker, settings)))),
    );
    results.push({ isGood: true, lines: notTriedLines(plan, settings) });
  } else {
    results.push(
      await explain(plan.chain, settings, {
        address,
        password,
        user,
        clientId,
        roles: values.role ?? [],
        claims: claimsFromFlags(values.claim ?? []),
        topic,
        payload,
        retain,
        action: publish === undefined ? 'subscribe' : 'publish',
      }),
    );
  }
  const report = results.flatMap(({ lines }) => lines.map((line) => `${printable(line)}\n`)).join('');
  // Exit explicitly, because a handler module may keep the event loop alive.
  process.stdout.write(report, () => process.exit(results.every(({ isGood }) => isGood) ? 0 : 1));
}
