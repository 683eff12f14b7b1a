// An application that serves its own routes, its own WebSocket and MQTT over WebSocket, all on one port.
//
//   PORT=3000 BROKER=mqtt://localhost:1883 node docs/examples/embedding.js

import { createServer } from 'node:http';
import { createProxy } from 'mproxy';
import { createWebSocketStream, WebSocketServer } from 'ws';

const MAX_PACKET_SIZE = 1024 * 1024;

// The proxy has no listeners, so it opens no port of its own.
const proxy = createProxy({
  target: process.env.BROKER ?? 'mqtt://localhost:1883',
  maxPacketSize: MAX_PACKET_SIZE,
  handlers: [{ name: 'read-only', authPublish: () => ({ deny: 'browsers may only subscribe' }) }],
});
const mqttSockets = new WebSocketServer({ noServer: true, maxPayload: MAX_PACKET_SIZE });

function serveMqtt(webSocket, { socket, headers }) {
  const peer = { transport: 'ws', address: socket.remoteAddress, port: socket.remotePort, headers };
  proxy.handle(createWebSocketStream(webSocket), peer);
}

// The application's own route and WebSocket.
const server = createServer((request, response) => {
  if (request.url === '/status') response.end(`MQTT clients: ${proxy.clients.size}\n`);
  else response.writeHead(404).end();
});
const echoSockets = new WebSocketServer({ noServer: true });

function serveEcho(webSocket) {
  webSocket.on('error', console.error);
  webSocket.on('message', (data, binary) => webSocket.send(data, { binary }));
}

server.on('upgrade', (request, socket, head) => {
  const [path] = request.url.split('?');
  if (path === '/mqtt') mqttSockets.handleUpgrade(request, socket, head, serveMqtt);
  else if (path === '/echo') echoSockets.handleUpgrade(request, socket, head, serveEcho);
  else socket.destroy();
});

server.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  console.log(`listening on port ${server.address().port}`);
});

async function shutDown() {
  // This stops new connections, but leaves the WebSockets open.
  server.close();
  for (const webSocket of echoSockets.clients) webSocket.close(1001);
  await proxy.close();
}
process.once('SIGINT', shutDown).once('SIGTERM', shutDown);
