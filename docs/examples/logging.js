// The common gates and observers, each logging what it sees. The gates return nothing, so they allow everything.
//
//   MPROXY_LOG_LEVEL=info mproxy --target localhost:1883 --mqtt-port 1884 --handlers docs/examples/logging.js

/** @returns {import('mproxy').Handler} */
export default function logging({ logger }) {
  const log = (hook, source, fields) => logger.info({ hook, clientId: source.id, ...fields }, 'example');
  return {
    authAccept: (peer) => log('authAccept', peer, { address: peer.address }),
    // Not the whole request: it holds the password.
    authConnect: (client, { username }) => log('authConnect', client, { username }),
    authPublish: (client, { topic, will }) => log('authPublish', client, { topic, will }),
    authSubscribe: (client, { topic, share }) => log('authSubscribe', client, { topic, share }),
    authUnsubscribe: (client, { topic }) => log('authUnsubscribe', client, { topic }),
    authDeliver: (client, { topic }) => log('authDeliver', client, { topic }),

    connect: (client) => log('connect', client),
    publish: (client, { topic, payload }) => log('publish', client, { topic, size: payload.length }),
    subscribe: (client, granted) => log('subscribe', client, { granted }),
    unsubscribe: (client, topics) => log('unsubscribe', client, { topics }),
    disconnect: (client, reason) => log('disconnect', client, reason),
    packet: (client, { direction, type, outcome }) => log('packet', client, { direction, type, outcome }),
    denial: (client, denial) => log('denial', client, denial),
    rejection: (peer, reason) => log('rejection', peer, reason),
    hookFailure: (source, { message }) => log('hookFailure', source, { message }),
    latency: (source, stage, milliseconds) => log('latency', source, { stage, milliseconds }),
  };
}
