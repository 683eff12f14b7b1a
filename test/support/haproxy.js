import { start } from './child.js';
import { tempFile } from './files.js';

/** HAProxy on one thread, with these proxy sections. */
export async function startHaproxy(t, sections) {
  const timeouts = ['connect', 'client', 'server'].map((name) => `  timeout ${name} 10m`).join('\n');
  const config = tempFile(t, 'haproxy.cfg', `global\n  nbthread 1\ndefaults\n${timeouts}\n${sections}\n`);
  // In debug mode, HAProxy prints a line when it starts polling, which is after it has bound its ports.
  const child = start(t, 'haproxy', ['-V', '-db', '-f', config]);
  await child.printed(/Using \w+\(\) as the polling mechanism/);
  return child;
}
