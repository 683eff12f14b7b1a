// The table of each command's forms, flags and example. It drives both the help and the parsing of arguments.

/** An option in the form that `parseArgs` takes, plus its help text. */
export interface Flag {
  readonly type: 'string' | 'boolean';
  /** The placeholder for its value in the help, such as `FILE`. */
  readonly value?: string;
  readonly about: string;
}

export interface Usage {
  /** Each way to call the command, and what it does. */
  readonly forms: readonly (readonly [synopsis: string, about: string])[];
  readonly flags: Readonly<Record<string, Flag>>;
  readonly example: string;
}

const booleanFlag = (about: string): Flag & { type: 'boolean' } => ({ type: 'boolean', about });
const stringFlag = (value: string, about: string): Flag & { type: 'string' } => ({
  type: 'string',
  value,
  about,
});
const repeatableFlag = (value: string, about: string): Flag & { type: 'string'; multiple: true } => ({
  ...stringFlag(value, about),
  multiple: true,
});

/** The flags that filter packets. Several commands share them. */
export const FILTERS = {
  client: stringFlag('ID', 'Only the packets of this client'),
  user: stringFlag('U', 'Only the packets of clients with this user name'),
  topic: stringFlag('FILTER', 'Only those whose topic matches, such as home/+/door'),
  type: stringFlag('TYPE', 'Only these types of packet, such as connect,publish'),
  direction: stringFlag('uplink|downlink', 'Only those from clients, or only those to clients'),
  outcome: stringFlag('OUTCOME', 'Only these outcomes, such as denied,rewritten'),
  search: stringFlag('TEXT', 'Only those that contain this text'),
  from: stringFlag('TIME', 'None before this time'),
  until: stringFlag('TIME', 'None after this time'),
  to: stringFlag('TIME', 'The same as --until'),
};

const INSPECTORS = repeatableFlag(
  'URL',
  "The proxy's inspector, in place of --inspector-port; repeat it for more",
);

/** The flags with which `clients` and `kick` choose clients. They are lists so that a repeat can be refused. */
const CLIENT_FILTERS = {
  client: repeatableFlag('ID', 'The clients with this id; a trailing * matches any suffix'),
  user: repeatableFlag('U', 'The clients with this user name; a trailing * matches any suffix'),
};

export const USAGE = {
  demo: {
    forms: [['', 'Run a broker, the proxy and a few devices, on loopback']],
    flags: {},
    example: '--inspector-port 8099',
  },
  check: {
    forms: [
      ['', 'Validate the settings and files, and try the broker'],
      [
        '[--user U] [--client-id C] [--address IP] [--password-stdin | --role R… --claim PATH=VALUE…]\n(--publish TOPIC [--payload TEXT | --payload-file FILE] [--retain] | --subscribe FILTER)',
        'Explain what a client would be allowed to do, and what the rules would change',
      ],
      ['--file FILE…', "Summarize what the ACLs and rules would do with a capture's traffic"],
      [
        '--probe [--user U] [--password-stdin]',
        'Find how the broker reads topics, and say if MPROXY_TARGET_DIALECT fits',
      ],
    ],
    flags: {
      user: stringFlag('U', "The client's user name; without it, the client is anonymous"),
      'client-id': stringFlag('C', "The client's id"),
      address: stringFlag('IP', 'The address that the client comes from'),
      'password-stdin': booleanFlag('Read a password or token from standard input, and try the login too'),
      role: repeatableFlag('R', 'A role that its login gives it'),
      claim: repeatableFlag('PATH=VALUE', 'A claim of its login, as text or JSON; repeat a path for a list'),
      publish: stringFlag('TOPIC', 'Ask about a message on this topic'),
      payload: stringFlag('TEXT', "That message's payload"),
      'payload-file': stringFlag('FILE', 'The same, from a file'),
      retain: booleanFlag('That message is retained'),
      subscribe: stringFlag('FILTER', 'Ask about a subscription to this filter'),
      file: repeatableFlag('FILE…', 'Ask about all the traffic of these captures'),
      probe: booleanFlag('Connect to the broker, and test how it interprets topics'),
    },
    example: '--acl-file acl.conf --user alice --publish home/door',
  },
  passwd: {
    forms: [['[--delete] FILE USER', 'Add, change or remove a user in a Mosquitto password file']],
    flags: {
      delete: booleanFlag(
        'Remove the user, instead of reading a password from the terminal or standard input',
      ),
    },
    example: 'passwords alice',
  },
  tail: {
    forms: [
      [
        '[--client ID] [--user U] [--topic FILTER] [--type TYPE] [--direction uplink|downlink]\n[--outcome OUTCOME] [--search TEXT] [--from TIME] [--until TIME | --to TIME]\n[--json | --csv] [--url URL… | --file FILE…]',
        'Follow the packets of a running proxy, or list those of a capture',
      ],
    ],
    flags: {
      ...FILTERS,
      json: booleanFlag('Print each packet as a line of JSON'),
      csv: booleanFlag('Print a table for a spreadsheet'),
      url: INSPECTORS,
      file: repeatableFlag('FILE…', 'List these captures instead'),
    },
    example: "--url http://localhost:8099 --client thermostat --topic 'home/#'",
  },
  clients: {
    forms: [
      [
        '[--client ID] [--user U] [--by client|user|address] [--sort COLUMN] [--seconds N] [--limit N]\n[--json] [--url URL…]',
        'List the clients of running proxies, the busiest first',
      ],
    ],
    flags: {
      ...CLIENT_FILTERS,
      by: stringFlag(
        'client|user|address',
        'Sum the connections that share this; by default, the client id and user',
      ),
      sort: stringFlag('COLUMN', 'By messages, bytes, received, denials, throttled, connects or connections'),
      seconds: stringFlag('N', 'How long to measure the rates; by default, 2'),
      limit: stringFlag('N', 'How many rows to print, or all; by default, 20, and all with --json'),
      json: booleanFlag('Print each row as a line of JSON'),
      url: INSPECTORS,
    },
    example: '--url http://localhost:8099 --by user',
  },
  kick: {
    forms: [
      [
        '[--client ID] [--user U] [--json] [--url URL…]',
        'Disconnect the clients that match. It does not stop them from connecting again',
      ],
    ],
    flags: {
      ...CLIENT_FILTERS,
      json: booleanFlag('Print each closed connection as a line of JSON'),
      url: INSPECTORS,
    },
    example: '--url http://localhost:8099 --user alice',
  },
  why: {
    forms: [
      [
        '[TOPIC] [--client ID] [--json] [--url URL | --file FILE… [--until TIME | --to TIME]]',
        'Say why the last message on a topic did, or did not, arrive;\nwith no topic, why a client is refused, disconnected or silent',
      ],
    ],
    flags: {
      client: stringFlag('ID', 'The client that should have got the message, or that is in trouble'),
      json: booleanFlag('Print the findings as JSON'),
      url: stringFlag('URL', "The proxy's inspector, in place of --inspector-port"),
      file: repeatableFlag('FILE…', 'Ask these captures instead'),
      until: stringFlag('TIME', 'Answer as things stood in the capture at this time'),
      to: FILTERS.to,
    },
    example: 'home/door --client panel --url http://localhost:8099',
  },
  open: {
    forms: [['FILE… [FILTERS]', 'Show captures in the inspector']],
    flags: FILTERS,
    example: 'night.pcapng --client thermostat --from 02:00 --until 03:00',
  },
  replay: {
    forms: [
      [
        'FILE… --target URL [--speed N|max] [--keep-ids] [FILTERS]',
        "Play the clients' side of a capture to a broker",
      ],
    ],
    flags: {
      target: stringFlag('URL', 'The broker to play to; MPROXY_TARGET is ignored'),
      speed: stringFlag('N|max', 'Divide the pauses by N, or drop them'),
      'keep-ids': booleanFlag(
        'Use the recorded client ids, which evicts live devices and clears their sessions',
      ),
      ...FILTERS,
    },
    example: 'night.pcapng --target localhost:1883 --speed 10',
  },
  'suggest-acl': {
    forms: [['FILE… [--wide] [FILTERS]', 'Print a Mosquitto ACL file that allows the traffic of a capture']],
    flags: { wide: booleanFlag('Write fewer rules, which also allow similar traffic'), ...FILTERS },
    example: 'night.pcapng --wide > acl.conf',
  },
} satisfies Record<string, Usage>;

export function usageOf(command: string): Usage | undefined {
  return new Map<string, Usage>(Object.entries(USAGE)).get(command);
}
