import { parseArgs } from 'node:util';
import { pino } from 'pino';
import { readSettings } from '../lib/config/environment.js';
import { printable } from '../lib/support/printable.js';
import { explain } from './check/explain.js';
import { tryBroker } from './check/try-broker.js';
import { planFor } from './service/plan.js';

const OPTIONS = {
  user: { type: 'string' },
  'client-id': { type: 'string' },
  publish: { type: 'string' },
  subscribe: { type: 'string' },
} as const;

export interface Finding {
  readonly isGood: boolean;
  readonly lines: string[];
}

export async function run(args: string[]): Promise<void> {
  const { user, 'client-id': clientId, publish, subscribe } = parseArgs({ args, options: OPTIONS }).values;
  const topic = publish ?? subscribe;
  if (args.length > 0 && (publish === undefined) === (subscribe === undefined)) {
    throw new Error('expected either --publish TOPIC or --subscribe FILTER');
  }
  const { settings, warnings } = readSettings(process.env);
  const plan = await planFor(settings, pino({ level: 'silent' }));

  const findings: Finding[] = [{ isGood: true, lines: warnings.map((warning) => `warning: ${warning}`) }];
  if (topic === undefined) {
    findings.push({ isGood: true, lines: ['The settings and files are valid.', `auth: ${plan.auth}`] });
    findings.push(...(await Promise.all(plan.targets.map((target) => tryBroker(target, settings)))));
  } else {
    findings.push(
      await explain(plan, settings, {
        user,
        clientId,
        topic,
        action: publish === undefined ? 'subscribe' : 'publish',
      }),
    );
  }
  const report = findings.flatMap(({ lines }) => lines.map((line) => `${printable(line)}\n`)).join('');
  // A handler module may hold the process open.
  process.stdout.write(report, () => process.exit(findings.every(({ isGood }) => isGood) ? 0 : 1));
}
