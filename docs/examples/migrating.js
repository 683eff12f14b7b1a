// Moves the pumps to a new broker, and leaves all other devices where they are.
// The two brokers need a bridge meanwhile, or messages do not cross between them: see docs/production.md.
//
//   NEW_BROKER=mqtt://localhost:1885 mproxy --target localhost:1883 --mqtt-port 1884 --handlers docs/examples/migrating.js

/** @type {import('mproxy').Handler} */
export default {
  authConnect(client, request) {
    // For an identity of its own there: { url: 'mqtts://…', tls: { ca, cert, key } }
    if (client.id.startsWith('pump-')) request.target = process.env.NEW_BROKER;
  },
};
