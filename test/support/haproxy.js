import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { start } from './child.js';
import { tempFile, tempFolder } from './files.js';
import { poll } from './polling.js';

async function answers(statsSocket) {
  const socket = connect(statsSocket);
  socket.write('show info\n');
  const answer = await once(socket, 'data').catch(() => undefined);
  socket.destroy();
  return answer !== undefined;
}

/** HAProxy on one thread, with these proxy sections. */
export async function startHaproxy(t, sections) {
  const statsSocket = join(tempFolder(t), 'stats');
  const timeouts = ['connect', 'client', 'server'].map((name) => `  timeout ${name} 10m`).join('\n');
  const config = `global\n  nbthread 1\n  stats socket ${statsSocket}\ndefaults\n${timeouts}\n${sections}\n`;
  const child = start(t, 'haproxy', ['-db', '-f', tempFile(t, 'haproxy.cfg', config)]);
  // HAProxy prints nothing once it has bound its ports, but it answers on this socket only after that.
  await poll(() => {
    if (child.status) throw new Error(`HAProxy exited: ${child.stderr}`);
    return answers(statsSocket);
  });
  return child;
}
