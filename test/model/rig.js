// Starts what one world needs: a Mosquitto, the back ends, and the proxy, configured as the command configures it.

import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, get } from 'node:http';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { pino } from 'pino';
import { startMosquitto } from '../support/brokers.js';
import { environment } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { listen } from '../support/net.js';
import { passwordsOf } from '../support/passwords.js';
import { startWebhook } from '../support/webhook.js';
import { Gates } from './gates.js';
import { webhookAllows } from './promised.js';

const MODULES = [
  'lib/config/environment.js',
  'lib/log/log.js',
  'lib/service/plan.js',
  'lib/service/service.js',
  'lib/support/problems.js',
  'cmd/check/claim-flags.js',
  'cmd/check/dry-run.js',
  'cmd/check/explain.js',
];

/** Mosquitto publishes its log under `$SYS`, which is how a test learns of the proxy's own UNSUBSCRIBE packets. */
const BROKER_CONFIG = `
max_inflight_messages 0
log_dest stderr
log_dest topic
log_timestamp false
${['error', 'warning', 'notice', 'information', 'unsubscribe'].map((type) => `log_type ${type}`).join('\n')}`;

/** Imports the build at the URL `dist`. */
export async function load(dist = new URL('../../dist/', import.meta.url)) {
  return Object.assign({}, ...(await Promise.all(MODULES.map((path) => import(new URL(path, dist))))));
}

function aclText(lines) {
  const textOf = ({ user, role, member, access, filter }) => {
    if (member) return `role ${role}\nmember ${member}\n`;
    if (role) return `role ${role}\ntopic ${access} ${filter}\n`;
    return user ? `user ${user}\ntopic ${access} ${filter}\n` : `pattern ${access} ${filter}\n`;
  };
  return lines.map(textOf).join('');
}

function rulesText(rules) {
  const written = ({ to, otherwise, share, topic, ...rest }) => ({
    ...rest,
    topic: to ? `${topic}rest` : topic,
    rename: to ? `${to}/\${rest}` : share && `$share/${share}/\${topic}`,
    otherwise: otherwise && `${otherwise}/\${topic}`,
  });
  return JSON.stringify({ rules: rules.map(written) }, undefined, 1);
}

const secretText = (jwtKey) => `${jwtKey}`.repeat(32);

/** The parts of a world that are files, and so can be reloaded. */
const FILE_TEXTS = {
  acl: aclText,
  rules: rulesText,
  users: (users) => passwordsOf(...users),
  jwtKey: secretText,
};

export const AUTH_METHOD = 'OAUTH2-JWT';

export function tokenFor(user, claims, jwtKey) {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
  const signed = `${encode({ alg: 'HS256' })}.${encode({ sub: user, ...claims })}`;
  return `${signed}.${createHmac('sha256', secretText(jwtKey)).update(signed).digest('base64url')}`;
}

/** The password with which a client logs in by its own method. That for the webhook ends in the claims to reply with. */
export function passwordFor(client, promised) {
  const { user, login } = client;
  const claims = promised.claimsOf(client);
  if (login === 'password') return `${user}-secret`;
  if (login === 'webhook') return `${user}-by-webhook ${JSON.stringify(claims)}`;
  return tokenFor(user, claims, promised.jwtKey);
}

/** The fields of a CONNECT that log the client in. One that can renew its token sends nothing but that token. */
export function credentialsFor(client, promised) {
  const password = passwordFor(client, promised);
  if (client.login !== 'auth') return { username: client.user, password };
  return { properties: { authenticationMethod: AUTH_METHOD, authenticationData: Buffer.from(password) } };
}

const ACL_BODY = '{"user": "${username}", "roles": "${roles}", "action": "${action}", "topic": "${topic}"}';

/** Starts the two webhooks and the HTTP target, which echoes each request. */
async function startBackEnds(t, { webhook }) {
  const logins = await startWebhook(t, ({ username, password }) => {
    const start = `${username}-by-webhook `;
    if (!password.startsWith(start)) return { result: 'deny' };
    return { result: 'allow', client_attrs: JSON.parse(password.slice(start.length)) };
  });
  let questions = 0;
  const acls = await startWebhook(t, ({ username, user = username, roles = '[]', action, topic }) => {
    questions++;
    const isAllowed = webhookAllows(webhook, { user, roles: JSON.parse(roles) }, action, topic);
    return { result: isAllowed ? 'allow' : webhook.refusal };
  });
  const echo = createServer(async (request, response) => {
    response.end(`${request.method} ${request.url} ${await text(request)}`);
  });
  const echoUrl = `http://127.0.0.1:${await listen(t, echo)}`;
  return {
    settings: {
      AUTH_URL: logins.url,
      ACL_URL: webhook && acls.url,
      ACL_BODY: webhook?.bannedRole && ACL_BODY,
      ACL_CACHE_TTL: webhook?.cacheTtl,
      HTTP_TARGET: echoUrl,
    },
    /**
     * Resolves when the proxy has stopped asking the ACL webhook, as it does in the background after a reload. The proxy
     * and the back ends share this event loop, so a request on a new connection cannot overtake one of the proxy's.
     */
    async idle() {
      for (let seen; seen !== questions;) {
        seen = questions;
        const [response] = await once(get(echoUrl, { agent: false }), 'response');
        await text(response);
      }
    },
  };
}

export async function startRig(t, build, world) {
  const broker = await startMosquitto(t, BROKER_CONFIG);
  const folder = tempFolder(t);
  const path = (name) => join(folder, name);
  const write = (files) => {
    for (const [name, textOf] of Object.entries(FILE_TEXTS))
      if (files[name]) writeFileSync(path(name), textOf(files[name]));
  };
  write(world);

  const backEnds = await startBackEnds(t, world);
  const checks = {
    ...backEnds.settings,
    TARGET: broker.url,
    PASSWORD_FILE: path('users'),
    JWT_SECRET_FILE: path('jwtKey'),
    ACL_FILE: world.acl && path('acl'),
    RULES_FILE: world.rules && path('rules'),
    JWT_AUTH_METHODS: AUTH_METHOD,
    ROLES_CLAIM: world.rolePaths?.join(','),
    TOPIC_PREFIX: world.prefix,
    AUDIT_ONLY: String(world.isAudited),
    // No timeout may fire only because the machine is busy.
    HOOK_TIMEOUT: '60s',
    CONNECT_TIMEOUT: '60s',
    MQTT_PORT: '0',
    MQTTS_PORT: '0',
    WS_PORT: '0',
    WSS_PORT: '0',
  };
  const serving = environment({
    ...checks,
    // A Unix socket has small buffers, so a client that stops reading soon holds the proxy up.
    MQTT_SOCKET: path('socket'),
    HANDLERS: fileURLToPath(new URL('gates.js', import.meta.url)),
    HTTP_PUBLIC_PATHS: world.hasPublicPaths ? '/static/*' : undefined,
    LOG_LEVEL: 'info',
    MAX_BUFFERED: world.budget,
    CAPTURE_DIR: world.isCaptured ? path('capture') : undefined,
  });

  const gates = new Gates(world);
  const log = [];
  const output = new Writable({
    write(lines, _encoding, done) {
      log.push(lines);
      done();
    },
  });
  const service = await build.startService(serving, () => build.logTo(output, 'info'));
  let stopped;
  const stop = () => (stopped ??= service.stop('the world has ended'));
  t.after(stop);

  /** Reads the files afresh, as `mproxy check` does. */
  const planCheck = async () => {
    const { settings } = build.readSettings(environment(checks));
    const logger = pino({ level: 'silent' });
    const { chain } = await build.planFor(settings, logger, new build.Problems(), AbortSignal.abort());
    return [chain, settings];
  };
  let checkPlan;
  const urlOf = (scheme) => service.urls.find((url) => url.startsWith(`${scheme}:`));

  return {
    broker,
    gates,
    log,
    idle: backEnds.idle,
    urls: { tcp: urlOf('mqtt'), unix: urlOf('unix'), ws: urlOf('ws') },
    /** Changes the files together, and has the proxy read them as SIGHUP does. */
    async reload(files) {
      write(files);
      checkPlan = undefined;
      await service.reload();
      await backEnds.idle();
    },
    /** Passes the claims as `--claim` flags would. */
    async check({ claims, ...question }) {
      const flags = Object.entries(claims)
        .filter(([, value]) => value !== undefined)
        .map(([name, value]) => `${name}=${JSON.stringify(value)}`);
      const identity = { roles: [], claims: build.claimsFromFlags(flags) };
      return build.explain(...(await (checkPlan ??= planCheck())), { ...question, ...identity });
    },
    async checkCapture() {
      await stop();
      return build.dryRun(...(await planCheck()), [path('capture')]);
    },
  };
}
