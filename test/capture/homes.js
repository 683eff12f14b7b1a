// Homes and fleets, with the topics that their real programs use. Day 2 has other switches in use, and a new sensor.

import { generate } from 'mqtt-packet';
import { topicMatches } from '../../dist/lib/api.js';
import { pcap, publish, Tcp } from './support.js';

/** Each device is `{ id, user, will, writes, reads, gets }`. */
export function captureOf(devices) {
  const frames = devices.flatMap(({ id, user, will, writes = [], reads = [], gets = [] }, index) => {
    const tcp = new Tcp({ from: 2000 + index });
    return [
      ...tcp.connect({ clientId: id, username: user, will: will && { topic: will, payload: 'x' } }),
      ...reads.map((topic) =>
        tcp.up(generate({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos: 0 }] })),
      ),
      ...writes.map((topic) => tcp.up(publish(topic))),
      ...gets.map((topic) => tcp.down(publish(topic))),
    ];
  });
  return pcap(frames);
}

function withDeliveries(clients) {
  const topics = [...new Set(clients.flatMap(({ writes }) => writes))];
  const gets = ({ reads }) => topics.filter((topic) => reads.some((filter) => topicMatches(filter, topic)));
  return clients.map((client) => ({ ...client, gets: gets(client) }));
}

const under = (start, ends) => ends.map((end) => `${start}/${end}`);
const ROOMS = ['kitchen', 'hall', 'desk', 'garage', 'boiler', 'porch', 'attic', 'pond', 'shed'];

/** Login schemes. Each derives a device's client id and user from its name in its topics and its kind. */
export const LOGINS = {
  'its name as its user': (name, id) => ({ user: name, id }),
  'its name as its id, and a user of its own': (name) => ({
    user: `u${Buffer.from(name).toString('hex')}`,
    id: name,
  }),
  'its name as its id, and a user for each kind': (name, _id, kind) => ({ user: kind, id: name }),
  'a user of its own, and its name in neither': (name, id) => ({
    user: `u${Buffer.from(name).toString('hex')}`,
    id,
  }),
};

/** `own` has the topics that no other device may use. */
export function home(day, { login, tasmotas = 7, shellies = 3, esphomes = 0, plus = 0, namedHubs = true }) {
  const used = (all) => all.filter((_, index) => index % 2 === day % 2);
  const plugs = ROOMS.slice(0, tasmotas);
  const relays = Array.from({ length: shellies }, (_, index) => `shelly1-C45B${index}`);
  const nodes = Array.from({ length: esphomes }, (_, index) => `esp-${index}`);
  const pluses = Array.from({ length: plus }, (_, index) => `shellyplus1-a80${index}`);
  const sensors = ['door', 'motion', 'climate', ...(day > 1 ? ['leak'] : [])];
  const lamps = ['bulb', 'strip', 'spot', 'globe'];

  const devices = [
    ...plugs.map((name, index) => {
      const { id, user } = login(name, `DVES_00A${index}`, 'tasmota');
      const own = [
        ...under(`tele/${name}`, ['LWT', 'STATE', 'SENSOR']),
        `stat/${name}/RESULT`,
        `cmnd/${name}/POWER`,
      ];
      const now = used(plugs).includes(name) ? [`stat/${name}/POWER`, `tele/${name}/INFO${day}`] : [];
      const writes = [...own, ...now, ...under(`tasmota/discovery/A4CF1200A${index}`, ['config', 'sensors'])];
      return {
        id,
        user,
        own: [...own, `cmnd/${id}_fb/POWER`],
        will: own[0],
        writes,
        reads: [`cmnd/${name}/#`, 'cmnd/tasmotas/#', `cmnd/${id}_fb/#`],
      };
    }),
    ...relays.map((name) => {
      const own = under(`shellies/${name}`, ['online', 'relay/0', 'input/0', 'temperature']);
      const reads = ['shellies/command', ...under(`shellies/${name}`, ['command', 'relay/0/command'])];
      const writes = [...own, 'shellies/announce', ...(day > 1 ? [`shellies/${name}/input_event/0`] : [])];
      return { ...login(name, name, 'shelly'), own: [...own, reads[2]], will: own[0], writes, reads };
    }),
    ...pluses.map((name) => {
      const own = under(name, ['online', 'status/switch:0', 'events/rpc']);
      const writes = [...own, ...(day > 1 ? [`${name}/status/sys`] : [])];
      return {
        ...login(name, name, 'shelly'),
        own: [...own, `${name}/rpc`],
        will: own[0],
        writes,
        reads: [`${name}/rpc`],
      };
    }),
    ...nodes.map((name) => {
      const own = [
        ...under(name, ['status', 'sensor/heat/state']),
        `homeassistant/sensor/${name}/heat/config`,
      ];
      return {
        ...login(name, name, 'esphome'),
        own,
        will: own[0],
        writes: own,
        reads: [`${name}/switch/fan/command`],
      };
    }),
  ];
  const bridge = {
    id: `mqttjs_${day}f3a`,
    user: namedHubs ? 'zigbee2mqtt' : 'z2m',
    will: 'zigbee2mqtt/bridge/state',
    own: ['zigbee2mqtt/door', 'zigbee2mqtt/bulb/set', 'homeassistant/sensor/0x00158ddoor/door/config'],
    reads: ['zigbee2mqtt/#', 'homeassistant/status'],
    writes: [
      ...under('zigbee2mqtt', [...sensors, ...lamps, 'bridge/state', 'bridge/info', 'bridge/devices']),
      ...sensors.flatMap((name) =>
        under(`homeassistant/sensor/0x00158d${name}`, ['battery/config', `${name}/config`]),
      ),
      ...lamps.map((name) => `homeassistant/light/0x00158d${name}/light/config`),
      ...(day > 1 ? ['homeassistant/binary_sensor/0x00158dleak/water/config'] : []),
    ],
  };
  const assistant = {
    id: `5Kq${day}zP`,
    user: namedHubs ? 'homeassistant' : 'ha',
    will: 'homeassistant/status',
    reads: [
      ...under('homeassistant', ['+/+/config', '+/+/+/config']),
      'tasmota/discovery/#',
      ...plugs.flatMap((name) => [
        ...under(`tele/${name}`, ['LWT', 'STATE', 'SENSOR']),
        `stat/${name}/RESULT`,
      ]),
      ...under('zigbee2mqtt', [...sensors, ...lamps, 'bridge/state']),
      ...relays.flatMap((name) => under(`shellies/${name}`, ['online', 'relay/0'])),
      ...pluses.map((name) => `${name}/status/switch:0`),
      ...nodes.map((name) => `${name}/sensor/heat/state`),
    ],
    writes: [
      'homeassistant/status',
      'shellies/command',
      ...used(plugs).map((name) => `cmnd/${name}/POWER`),
      ...used(lamps).map((name) => `zigbee2mqtt/${name}/set`),
      ...used(relays).map((name) => `shellies/${name}/relay/0/command`),
      ...used(pluses).map((name) => `${name}/rpc`),
      ...used(nodes).map((name) => `${name}/switch/fan/command`),
    ],
  };
  const flows = {
    id: `nodered_${day}b7`,
    user: 'nodered',
    reads: ['tele/+/SENSOR', `zigbee2mqtt/${sensors.at(-1)}`],
    writes: [`cmnd/${plugs[day - 1]}/POWER`, `zigbee2mqtt/${lamps[day]}/set`],
  };
  return withDeliveries([...devices, bridge, assistant, flows]);
}

export function fleet(day, { login, size, up, down }) {
  const names = Array.from({ length: size }, (_, index) => `dev${index}`);
  const fill = (shape, name) => shape.replace('NAME', name).replace('SITE', `site${name.slice(3) % 4}`);
  const devices = names.map((name) => {
    const own = under(fill(up, name), ['state', 'telemetry/temp', `telemetry/day${day}`]);
    const reads = [`${fill(down, name)}/#`, 'broadcast/time'];
    return {
      ...login(name, `sn-${name.slice(3)}`, 'fleet'),
      own: [...own, `${fill(down, name)}/reboot`],
      will: own[0],
      writes: own,
      reads,
    };
  });
  const commanded = names.filter((_, index) => index % 3 === day);
  const backEnd = {
    id: `worker-${day}`,
    user: 'backend',
    reads: [`${up.replace(/NAME|SITE/g, '+')}/#`],
    writes: ['broadcast/time', ...commanded.map((name) => `${fill(down, name)}/reboot`)],
  };
  return withDeliveries([...devices, backEnd]);
}
