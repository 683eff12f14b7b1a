import { settingsAsText } from '../lib/config/describe.js';

const USAGE = `mproxy: a transparent MQTT inspection proxy

Usage:
  mproxy                      Serve, as the variables below say
  mproxy demo                 Run a broker, the proxy and a few devices, on loopback
  mproxy check                Validate the settings and files, and try the broker
  mproxy check [--user U] [--client-id C] [--address IP] [--password-stdin]
         (--publish TOPIC [--payload TEXT | --payload-file FILE] [--retain] | --subscribe FILTER)
                              Explain what a client would be allowed to do, and what rules make of it
  mproxy check --file FILE    Sum up what the ACLs and rules would do with a capture's traffic
  mproxy passwd [--delete] FILE USER
                              Add, change or remove a user in a Mosquitto password file
  mproxy tail [--client ID] [--topic FILTER] [--type TYPE] [--outcome OUTCOME] [--search TEXT]
         [--from TIME] [--until TIME] [--json] [--url URL… | --file FILE…]
                              Follow the packets of a running proxy, or list those of a capture
  mproxy why TOPIC [--client ID] [--json] [--url URL | --file FILE [--until TIME]]
                              Say why the last message on a topic did, or did not, arrive
  mproxy open FILE… [FILTERS] Show captures in the inspector
  mproxy replay FILE… --target URL [--speed N|max] [--keep-ids] [FILTERS]
                              Play the clients' side of a capture to a broker
  mproxy suggest-acl FILE… [FILTERS]
                              Print a Mosquitto ACL file that allows the traffic of a capture
  mproxy --help | --version

FILTERS are those of tail. A FILE may be a folder of captures, or - for standard input.
A listener's port may be off, or 0 for any free one. Lists are comma-separated. Defaults are in brackets.`;

export function run(): void {
  process.stdout.write(`${USAGE}\n\n${settingsAsText()}\n`);
}
