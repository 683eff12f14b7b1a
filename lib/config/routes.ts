// Works out from the settings which listeners to open, and which broker each one relays to.

import type { ListenerOptions } from '../api.js';
import { formatEndpoint, parseEndpoint } from '../transport/endpoint.js';
import { hasLoginMethod } from './consistency.js';
import { commandWithOtherPort } from './port-advice.js';
import { PREFIX, type SettingName, type Settings } from './settings.js';

/** A listener and its broker. */
export interface Route extends Pick<
  ListenerOptions,
  | 'url'
  | 'paths'
  | 'origins'
  | 'trustedProxies'
  | 'proxyProtocol'
  | 'reusePort'
  | 'clientCertificate'
  | 'certificateFromProxy'
> {
  readonly target: string;
  /** Whether the broker must be reachable. False for the default WebSocket target, which many brokers do not offer. */
  readonly isTargetInUse: boolean;
}

const MQTT_TARGET: SettingName[] = ['MQTT_TARGET_HOST', 'MQTT_TARGET_PORT'];
const WS_TARGET: SettingName[] = ['WS_TARGET_SCHEME', 'WS_TARGET_HOST', 'WS_TARGET_PORT', 'WS_TARGET_PATH'];

function url(scheme: string, host: string, port: number | 'off', path = ''): string | undefined {
  return port === 'off' ? undefined : formatEndpoint({ scheme, host, port, path });
}

function dialsItself({ url: listenerUrl, target }: Route): boolean {
  const listener = parseEndpoint(listenerUrl);
  const broker = parseEndpoint(target);
  if (listener.scheme === 'unix') return broker.scheme === 'unix' && listener.path === broker.path;
  const isSameHost =
    listener.host === broker.host ||
    (/^(?:0\.0\.0\.0|::|127\.0\.0\.1)$/.test(listener.host) &&
      /^(?:localhost|127\.0\.0\.1)$/.test(broker.host));
  return listener.port === broker.port && isSameHost;
}

/** With no login method, the certificate is the only check. It then stays required, unless anyone is welcome. */
export function clientCertificateMode(settings: Settings): Settings['CLIENT_CERT'] {
  return hasLoginMethod(settings) || settings.ALLOW_ANONYMOUS ? settings.CLIENT_CERT : 'required';
}

/** The listeners that the settings ask for. Throws if there are none, or if one would dial itself. */
export function routesOf(settings: Settings): Route[] {
  const { MQTT_HOST, WS_HOST, MQTT_SOCKET, WS_ORIGINS, TARGET, CLIENT_TLS: secure } = settings;
  const plain = !secure || settings.PLAINTEXT;
  const isAnySet = (names: SettingName[]): boolean => names.some((name) => settings.explicitlySet.has(name));
  // The variables for one kind of listener override TARGET, and TARGET overrides their defaults.
  const targetFor = (names: SettingName[], specificUrl: string | undefined): string =>
    (isAnySet(names) ? specificUrl : (TARGET ?? specificUrl)) ?? '';
  const routes = (urls: (string | false | undefined)[], options: Omit<Route, 'url'>): Route[] =>
    urls.flatMap((listenerUrl) => (listenerUrl ? [{ url: listenerUrl, ...options }] : []));
  const shared = {
    trustedProxies: settings.TRUSTED_PROXIES,
    proxyProtocol: settings.PROXY_PROTOCOL,
    certificateFromProxy: settings.CERT_FROM_PROXY,
    clientCertificate: clientCertificateMode(settings),
    reusePort: settings.REUSE_PORT,
  };

  const streamRoutes = routes(
    [
      plain && url('mqtt', MQTT_HOST, settings.MQTT_PORT),
      secure && url('mqtts', MQTT_HOST, settings.MQTTS_PORT),
      MQTT_SOCKET && url('unix', '', 0, MQTT_SOCKET),
    ],
    {
      ...shared,
      target: targetFor(MQTT_TARGET, url('mqtt', settings.MQTT_TARGET_HOST, settings.MQTT_TARGET_PORT)),
      isTargetInUse: true,
    },
  );
  const { WS_TARGET_SCHEME, WS_TARGET_HOST, WS_TARGET_PORT, WS_TARGET_PATH } = settings;
  const webSocket = (isOn: boolean, scheme: string, port: number | 'off', paths: string[]): Route[] =>
    routes([isOn && url(scheme, WS_HOST, port, paths.find((path) => path !== '*') ?? '/')], {
      ...shared,
      paths,
      origins: WS_ORIGINS?.includes('*') ? undefined : WS_ORIGINS,
      target: targetFor(WS_TARGET, url(WS_TARGET_SCHEME, WS_TARGET_HOST, WS_TARGET_PORT, WS_TARGET_PATH)),
      isTargetInUse: isAnySet([...WS_TARGET, 'TARGET']) || streamRoutes.length === 0,
    });
  const webSockets = [
    ...webSocket(plain, 'ws', settings.WS_PORT, settings.WS_PATH),
    ...webSocket(secure, 'wss', settings.WSS_PORT, settings.WSS_PATH),
  ];

  const all = [...streamRoutes, ...webSockets];
  if (all.length === 0) throw new Error(`every listener is off; set ${PREFIX}MQTT_PORT or ${PREFIX}WS_PORT`);
  const selfDialing = all.find(dialsItself);
  if (selfDialing) {
    const listener = parseEndpoint(selfDialing.url);
    // The user named no broker, so the example suggests MQTT's usual port instead of the default target.
    if (listener.scheme === 'mqtt' && !isAnySet([...MQTT_TARGET, 'TARGET']))
      throw new Error(
        `the listener ${selfDialing.url} would dial itself, since the default broker is ${selfDialing.target}\nname your broker, as in: mproxy --target mqtt://localhost:1883 --mqtt-port ${listener.port}`,
      );
    const command = commandWithOtherPort(selfDialing.target, listener, settings);
    throw new Error(
      `the listener ${selfDialing.url} would dial itself\nleave that address to the broker, and run: ${command}`,
    );
  }
  return all;
}
