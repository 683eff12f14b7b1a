// An MQTT.js client that renews its token without reconnecting. The proxy needs --jwt-auth-methods OAUTH2-JWT.

import { connect } from 'mqtt';
import { generate } from 'mqtt-packet';

const REAUTHENTICATE = 0x19;

/** `getToken()` resolves to a fresh token. `interval` is in milliseconds, and must be well under a token's lifetime. */
export async function connectWithRenewal(url, getToken, interval) {
  const properties = {
    authenticationMethod: 'OAUTH2-JWT',
    authenticationData: Buffer.from(await getToken()),
  };
  const client = connect(url, { protocolVersion: 5, properties });

  const renew = async () => {
    // MQTT.js uses the same properties when it reconnects.
    properties.authenticationData = Buffer.from(await getToken());
    // MQTT.js has no method that starts a re-authentication, so the packet is written to its stream.
    const packet = generate({ cmd: 'auth', reasonCode: REAUTHENTICATE, properties }, { protocolVersion: 5 });
    if (client.connected && !client.disconnecting) client.stream.write(packet);
  };
  const timer = setInterval(() => renew().catch((error) => console.error('no new token:', error)), interval);
  client.on('end', () => clearInterval(timer));
  return client;
}
