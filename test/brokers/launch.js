// Starts Debian's brokers, each on loopback ports and in its own folder. Each start function resolves to `{ port, url,
// login }`.
import { execFileSync } from 'node:child_process';
import { chownSync, readdirSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { start } from '../support/child.js';
import { tempFolder } from '../support/files.js';
import { freePort, freePorts } from '../support/net.js';
import { needs } from '../support/programs.js';

const START_TIMEOUT = 120_000;

// The `rabbitmq-server` on the PATH is a wrapper that requires the system's user and folders.
const RABBITMQ = '/usr/lib/rabbitmq/bin/rabbitmq-server';
const ACTIVEMQ_LIB = '/usr/share/activemq/lib';
const ACTIVEMQ_MQTT_JARS = ['mqtt-client', 'hawtdispatch', 'hawtdispatch-transport'].map(
  (name) => `/usr/share/java/${name}.jar`,
);

// Options for a test of each broker. They are functions, so that CI fails only the tests of a broker that it lacks.
export const needsRabbitMq = () => needs(RABBITMQ, 'erl', 'epmd');
export const needsActiveMq = () =>
  needs('java', join(ACTIVEMQ_LIB, 'activemq-mqtt.jar'), ...ACTIVEMQ_MQTT_JARS);
export const needsEjabberd = () => needs('ejabberdctl', 'erl');
export const needsNats = () => needs('nats-server');

/** The options of `spawn` that give up root's rights. */
function unprivileged() {
  if (process.getuid() !== 0) return {};
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

/** A folder that a broker may write to, and a way to run its processes there until the test `t` ends. */
function brokerHome(t) {
  const children = [];
  // Tests run cleanups in order, and scripts in reverse. Either way, the processes must stop before the folder is
  // removed.
  t.after(() => Promise.all(children.map((child) => child.stop())));
  const folder = tempFolder(t);
  const user = unprivileged();
  if (user.uid) chownSync(folder, user.uid, user.gid);

  return {
    folder,
    write(name, content) {
      const path = join(folder, name);
      writeFileSync(path, content);
      if (user.uid) chownSync(path, user.uid, user.gid);
      return path;
    },
    /** Resolves when the program has printed `ready`. */
    async launch(program, args, ready, variables = {}) {
      const env = { PATH: process.env.PATH, HOME: folder, LANG: 'C.UTF-8', ...variables };
      const child = start(t, program, args, { ...user, cwd: folder, env });
      children.push(child);
      await child.until(() => ready.test(child.stdout) || ready.test(child.stderr), START_TIMEOUT);
    },
  };
}

const reachedAt = (port, login = {}) => ({ port, url: `mqtt://127.0.0.1:${port}`, login });

/** RabbitMQ: MQTT 3.1 and 3.1.1, up to QoS 1. */
export async function startRabbitMq(t) {
  const home = brokerHome(t);
  const [port, epmdPort, distributionPort] = await freePorts(3);
  const epmd = { ERL_EPMD_ADDRESS: '127.0.0.1', ERL_EPMD_PORT: epmdPort };
  // RabbitMQ needs Erlang distribution. If it finds no epmd, it starts one that keeps running after RabbitMQ ends.
  await home.launch('epmd', ['-d', '-d'], /entering the main select\(\) loop/, epmd);

  const config = `
listeners.tcp = none
mqtt.listeners.tcp.1 = 127.0.0.1:${port}
mqtt.tcp_listen_options.nodelay = true
`;
  await home.launch(RABBITMQ, [], /Server startup complete/, {
    ...epmd,
    // This makes the script exec the server. Otherwise it would fork one, which killing the script would not stop.
    RABBITMQ_ALLOW_INPUT: 'true',
    RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: '-noinput',
    // This also applies to the short-lived nodes that RabbitMQ runs while it starts.
    ERL_FLAGS: '-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}',
    RABBITMQ_NODENAME: 'mproxy@localhost',
    RABBITMQ_DIST_PORT: distributionPort,
    RABBITMQ_CONF_ENV_FILE: home.write('rabbitmq-env.conf', ''),
    RABBITMQ_CONFIG_FILE: home.write('rabbitmq.conf', config),
    RABBITMQ_ADVANCED_CONFIG_FILE: home.write('advanced.config', '[].\n'),
    RABBITMQ_ENABLED_PLUGINS_FILE: home.write('enabled_plugins', '[rabbitmq_mqtt].\n'),
    RABBITMQ_MNESIA_BASE: join(home.folder, 'data'),
    RABBITMQ_LOG_BASE: join(home.folder, 'log'),
    RABBITMQ_LOGS: '-',
  });
  return reachedAt(port, { username: 'guest', password: 'guest' });
}

/** ActiveMQ Classic: MQTT 3.1 and 3.1.1. It takes any login, and keeps its messages in memory. */
export async function startActiveMq(t) {
  const home = brokerHome(t);
  const port = await freePort();
  const config = `<beans xmlns="http://www.springframework.org/schema/beans"
  xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
  xsi:schemaLocation="
    http://www.springframework.org/schema/beans http://www.springframework.org/schema/beans/spring-beans.xsd
    http://activemq.apache.org/schema/core http://activemq.apache.org/schema/core/activemq-core.xsd">
  <broker xmlns="http://activemq.apache.org/schema/core" brokerName="mproxy" persistent="false" useJmx="false">
    <transportConnectors>
      <transportConnector name="mqtt" uri="mqtt://127.0.0.1:${port}?transport.tcpNoDelay=true"/>
    </transportConnectors>
  </broker>
</beans>
`;
  const classPath = [join(ACTIVEMQ_LIB, '*'), join(ACTIVEMQ_LIB, 'optional', '*'), ...ACTIVEMQ_MQTT_JARS];
  const log = `
log4j.rootLogger = INFO, console
log4j.appender.console = org.apache.log4j.ConsoleAppender
log4j.appender.console.layout = org.apache.log4j.SimpleLayout
`;
  const args = [
    '-Xmx512m',
    // A killed JVM would leave this data behind, outside the folder.
    '-XX:-UsePerfData',
    `-Djava.io.tmpdir=${home.folder}`,
    `-Dlog4j.configuration=file:${home.write('log4j.properties', log)}`,
    '-classpath',
    classPath.join(delimiter),
    'org.apache.activemq.console.command.ShellCommand',
    'start',
    `xbean:file:${home.write('activemq.xml', config)}`,
  ];
  await home.launch('java', args, /Apache ActiveMQ .* started/);
  return reachedAt(port);
}

/** Debian keeps ejabberd and its libraries in a folder that is named for the architecture. */
function ejabberdLibraries() {
  return readdirSync('/usr/lib')
    .filter((name) => name.includes('-linux-'))
    .map((name) => join('/usr/lib', name))
    .join(delimiter);
}

/** ejabberd, with no distribution: MQTT 3.1.1 and 5. It refuses clients with no login. */
export async function startEjabberd(t) {
  const home = brokerHome(t);
  const port = await freePort();
  const config = `
hosts: [localhost]
acme: { auto: false }
listen:
  - { module: mod_mqtt, ip: 127.0.0.1, port: ${port}, backlog: 128 }
modules:
  mod_mqtt: {}
`;
  const register = 'ok = ejabberd_auth:try_register(<<"test">>, <<"localhost">>, <<"secret">>)';
  const args = ['-noinput', '-s', 'ejabberd', '-eval', `${register}, io:format("user registered~n")`];
  await home.launch('erl', args, /^user registered$/m, {
    ERL_LIBS: ejabberdLibraries(),
    EJABBERD_CONFIG_PATH: home.write('ejabberd.yml', config),
    EJABBERD_LOG_PATH: join(home.folder, 'ejabberd.log'),
  });
  return reachedAt(port, { username: 'test@localhost', password: 'secret' });
}

/** NATS: only MQTT 3.1.1, and up to QoS 1 before version 2.10. It accepts any login. */
export async function startNats(t) {
  const home = brokerHome(t);
  const [port, natsPort] = await freePorts(2);
  const config = `
server_name: mproxy
listen: "127.0.0.1:${natsPort}"
jetstream { store_dir: "${home.folder}" }
mqtt { listen: "127.0.0.1:${port}" }
`;
  await home.launch('nats-server', ['-c', home.write('nats.conf', config)], /Server is ready/);
  return reachedAt(port);
}
