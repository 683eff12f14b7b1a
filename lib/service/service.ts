// Starts and stops the whole service: the log, the proxy, and the optional capture, metrics port and inspector.

import { setTimeout as sleep } from 'node:timers/promises';
import type { MqttProxy } from '../api.js';
import type { SettingSources } from '../config/env-file-watch.js';
import { type Environment, readSettings } from '../config/environment.js';
import { portAdvice } from '../config/port-advice.js';
import { PREFIX, type Settings } from '../config/settings.js';
import { createLog, type Log } from '../log/log.js';
import { BrokerCheck } from '../metrics/broker-check.js';
import { RelayingProxy } from '../proxy/proxy.js';
import { describeError } from '../support/errors.js';
import { Problems } from '../support/problems.js';
import { reloadAll } from '../support/reloading.js';
import { Dialer } from '../transport/dialer.js';
import { withoutQuery } from '../transport/endpoint.js';
import type { Logger } from '../support/logger.js';
import { Quota } from '../support/quota.js';
import { version } from './version.js';
import { handlersOf } from './chain.js';
import type { Feature, FeatureContext } from './feature.js';
import { loggingFor } from './logging.js';
import { monitoring } from './monitoring.js';
import { type Plan, planFor, relayOptions } from './plan.js';

/**
 * When a shutdown stops waiting for clients to close, and for the log to flush. Each is a fraction of the time that
 * remains of SHUTDOWN_TIMEOUT after SHUTDOWN_DELAY and SHUTDOWN_SPREAD.
 */
const SHUTDOWN_DEADLINES = { clients: 0.9, log: 0.975 };

export interface Service {
  /** The listeners' URLs, with the ports that were actually bound. */
  readonly urls: string[];
  /** The URLs of the features that are on, by name. */
  readonly featureUrls: Partial<Record<string, string>>;
  reload(): Promise<void>;
  stop(cause: string): Promise<void>;
}

/** Runs the proxy that an environment describes. If `sources` names env files, they are watched. */
export async function startService(
  environment: Environment,
  openLog = processLog,
  sources?: SettingSources,
): Promise<Service> {
  const problems = new Problems();
  const { settings, warnings } = readSettings(environment, problems);
  const log = openLog(settings);
  const stopped = new AbortController();
  const plan = await planFor(settings, log.logger, problems, stopped.signal);
  let isServing = false;
  const brokers = plan.targets.map((target) => new BrokerCheck(new Dialer(target), log.logger));
  const features = await loadFeatures({
    settings,
    plan,
    log,
    brokers,
    decoder: plan.decoder,
    rules: plan.chain.rules,
    secrets: plan.secrets,
    isServing: () => isServing,
  });

  const envFiles = sources?.envFiles.length
    ? (await import('../config/env-file-watch.js')).watchEnvFiles(sources, environment, {
        logger: log.logger,
        signal: stopped.signal,
      })
    : undefined;
  const logging = await loggingFor(settings, log, sources, envFiles);
  const observers = [...logging.handlers, ...features.flatMap(({ handlers }) => handlers)];
  const { HTTP_TARGET } = settings;
  const onRequest =
    HTTP_TARGET === undefined
      ? undefined
      : (await import('./http-front.js')).frontFor(
          HTTP_TARGET,
          settings,
          plan.chain,
          observers,
          log.logger,
          () => proxy.budget,
        );

  const proxy: RelayingProxy = new RelayingProxy({
    ...relayOptions(settings),
    listeners: plan.listeners.map((listener) => ({ ...listener, onRequest })),
    handlers: [...observers, ...handlersOf(plan.chain)],
  });
  logging.start(proxy);
  const featureUrls: Service['featureUrls'] = {};
  for (const feature of features) {
    featureUrls[feature.name] = await feature.start(proxy).catch((error: unknown) => {
      const hint = settings.REUSE_PORT ? '; this port is never shared, so give each process its own' : '';
      throw new Error(
        `${PREFIX}${feature.name.toUpperCase()}_PORT: ${describeError(error)}${hint}${portAdvice(error, settings, feature.name)}`,
        {
          cause: error,
        },
      );
    });
  }
  const urls = await proxy.listen().catch((error: unknown) => {
    throw new Error(describeError(error) + portAdvice(error, settings), { cause: error });
  });
  isServing = true;

  log.sink.open(() => {
    logListening(settings, log, plan, { urls, featureUrls });
    for (const warning of warnings) log.logger.warn(warning);
  });
  plan.tls?.monitor(log.logger, stopped.signal);
  for (const broker of brokers) void broker.checkNow();
  for (const method of plan.chain.login?.internals.methods ?? []) method.warmUp?.();
  return {
    urls,
    featureUrls,
    reload: reloadAll,
    async stop(cause): Promise<void> {
      isServing = false;
      log.logger.info({ cause, clients: proxy.clients.size }, 'stopping');
      await shutDown(settings, proxy, features, log);
      stopped.abort();
    },
  };
}

async function loadFeatures(baseContext: Omit<FeatureContext, 'spool'>): Promise<Feature[]> {
  const { INSPECTOR_PORT, CAPTURE_DIR } = baseContext.settings;
  const capture =
    CAPTURE_DIR === undefined
      ? undefined
      : (await import('./capture.js')).capture(CAPTURE_DIR, baseContext.settings, baseContext.log.logger);
  const context = { ...baseContext, spool: capture?.spool };
  const features: Feature[] = capture ? [capture] : [];
  features.push(monitoring(context));
  if (INSPECTOR_PORT !== 'off')
    features.push(await (await import('./inspector.js')).inspector(context, INSPECTOR_PORT));
  return features;
}

function logListening(
  settings: Settings,
  { logger }: Log,
  plan: Plan,
  bound: Pick<Service, 'urls' | 'featureUrls'>,
): void {
  const fields = {
    version: version(),
    listeners: plan.listeners.map(({ target }, index) => ({
      url: bound.urls[index],
      target: withoutQuery(target.url),
    })),
    auth: plan.auth,
    note: plan.note,
    ...bound.featureUrls,
  };
  if (settings.AUDIT_ONLY)
    logger.warn(fields, 'listening in AUDIT ONLY mode: THE BUILT-IN CHECKS DENY NOTHING');
  else logger.info(fields, 'listening');
}

async function shutDown(settings: Settings, proxy: MqttProxy, features: Feature[], log: Log): Promise<void> {
  const { SHUTDOWN_DELAY: delay, SHUTDOWN_SPREAD: spread, SHUTDOWN_TIMEOUT: timeout } = settings;
  const remaining = timeout - delay - spread;
  const closeAll = async (): Promise<void> => {
    await sleep(delay);
    await proxy.close(remaining * SHUTDOWN_DEADLINES.clients, spread);
    for (const feature of features) await feature.close();
    log.logger.info('stopped');
    await log.sink.flush();
  };
  await Promise.race([
    closeAll(),
    sleep(delay + spread + remaining * SHUTDOWN_DEADLINES.log, undefined, { ref: false }),
  ]);
}

/**
 * Logs unhandled rejections instead of crashing, so that a missing `await` in a handler does not disconnect every
 * client.
 */
function logUnhandledRejections(logger: Logger): void {
  const quota = new Quota(10, 10_000);
  process.on('unhandledRejection', (error) => {
    if (!quota.allows()) return;
    const stack = error instanceof Error ? error.stack : undefined;
    logger.error(
      { reason: describeError(error), stack, suppressed: quota.takeSuppressed() },
      'unhandled rejection',
    );
  });
}

/**
 * Sends process warnings to the log; Node would print them as plain text between the JSON lines. If Node has no
 * listener of its own, the user has turned warnings off, and they stay off.
 */
function logWarnings(logger: Logger): void {
  if (process.listenerCount('warning') === 0) return;
  process.removeAllListeners('warning').on('warning', ({ name, message, code }: NodeJS.ErrnoException) => {
    logger.warn({ code, reason: `${name}: ${message}` }, 'process warning');
  });
}

/** Creates the log on standard output, which also receives unhandled rejections and process warnings. */
function processLog({ LOG_LEVEL, LOG_FORMAT }: Settings): Log {
  const log = createLog(LOG_LEVEL, LOG_FORMAT);
  logUnhandledRejections(log.logger);
  logWarnings(log.logger);
  return log;
}
