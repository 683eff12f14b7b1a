// Finds the examples in a docs page that start the proxy, and checks that each works beside a default Mosquitto.

import { readSettings } from '../../dist/lib/config/environment.js';
import { routesOf } from '../../dist/lib/config/routes.js';
import { parseEndpoint } from '../../dist/lib/transport/endpoint.js';

const STOCK_PORT = 1883;
/**
 * Only these variables choose ports and brokers. The others are ignored, because they may name files that do not exist.
 */
const ROUTING = /^MPROXY_(?:TARGET|(?:MQTTS?|WSS?)_\w+|CLIENT_TLS|PLAINTEXT|SERVER_(?:CERT|KEY))$/;
const COMMAND = /^(?:\w+=\S+ +)*(?:mproxy|npm start(?: --)?|node \S*mproxy\.js)(?: +(.*))?$/;
const UNIT = /^systemctl (?:start|enable) .*mproxy/;

const variablesIn = (text) =>
  Object.fromEntries([...text.matchAll(/(MPROXY_\w+)=['"]?([^\s'"\\]+)/g)].map((match) => match.slice(1)));

function flagsIn(args) {
  const flags = [...args.matchAll(/--([\w-]+)(?:[ =](?!--)['"]?([^\s'"]+))?/g)];
  return Object.fromEntries(
    flags.map(([, name, value = 'true']) => [`MPROXY_${name.toUpperCase().replaceAll('-', '_')}`, value]),
  );
}

function commandsIn(language, block) {
  const lines = block.replaceAll(/\\\n/g, ' ').split('\n');
  const typed = language === 'console' ? lines.flatMap((line) => /^\$ (.*)/.exec(line)?.[1] ?? []) : lines;
  return typed.flatMap((line) => line.replace(/(?:^|\s)#.*/, '').split(/[&|;]+/)).map((one) => one.trim());
}

function faultOf(variables, brokerPort, listens) {
  const routing = Object.entries(variables).filter(([name]) => ROUTING.test(name));
  try {
    for (const route of routesOf(readSettings(Object.fromEntries(routing)).settings)) {
      const { host, port } = parseEndpoint(route.target);
      if (listens && parseEndpoint(route.url).port === brokerPort)
        return `it takes the broker's ${brokerPort}`;
      if (route.isTargetInUse && /^(?:localhost|127\.0\.0\.1)$/.test(host) && port !== brokerPort)
        return `it seeks the broker on ${port}`;
    }
  } catch (error) {
    return error.message;
  }
}

/**
 * A reader may copy a single block, so an `export` applies only within its block. `written` has the variables that were
 * written to an env file, which carry over to later blocks.
 */
function* shellStarts(commands, brokerPort, written) {
  const exported = {};
  for (const command of commands) {
    const [isProxy, args = ''] = COMMAND.exec(command) ?? [];
    if (isProxy) {
      const serves = /^(?:$|-(?!-help|-version)|>|serve)/.test(args);
      const triesBroker = /^check\b(?!.* --(?:publish|subscribe|file) )/.test(args);
      const fromFile = args.includes('--env-file') ? written : {};
      const variables = { ...fromFile, ...exported, ...variablesIn(command), ...flagsIn(args) };
      if (serves || triesBroker) yield { command, fault: faultOf(variables, brokerPort, serves) };
    } else if (UNIT.test(command)) {
      yield { command, fault: faultOf(written, brokerPort, true) };
    } else if (/^(?:docker|podman) run .*--network[ =]host/.test(command)) {
      yield { command, fault: faultOf({ ...variablesIn(command), ...flagsIn(command) }, brokerPort, true) };
    } else if (/^(?:docker|podman) run /.test(command)) {
      const takesPort = new RegExp(` (?:-p|--publish) (?:\\S+:)?${brokerPort}:`).test(command);
      yield { command, fault: takesPort ? `it takes the broker's ${brokerPort}` : undefined };
    } else if (/^(?:export|echo|printf|MPROXY_)/.test(command)) {
      Object.assign(command.startsWith('export') ? exported : written, variablesIn(command));
    }
  }
}

/**
 * Yields `{ command, fault }` for each start. The broker is on port 1883 until a block configures it with `listener
 * PORT`.
 */
export function* startsIn(page) {
  const written = {};
  let brokerPort = STOCK_PORT;
  for (const [, language, block] of page.matchAll(/^ *```(\w*)\n([^]*?)^ *```$/gm)) {
    brokerPort = Number(/(?:^|')listener (\d+)/m.exec(block)?.[1] ?? brokerPort);
    if (language === 'sh' || language === 'console')
      yield* shellStarts(commandsIn(language, block), brokerPort, written);
    const [command, url, target] = /listeners: \[\{ url: '(.+?)'.*\s+target: '(.+?)'/.exec(block) ?? [];
    if (command) {
      const variables = { MPROXY_MQTT_PORT: String(parseEndpoint(url).port), MPROXY_TARGET: target };
      yield { command, fault: faultOf(variables, brokerPort, true) };
    }
  }
}
