import { readFile } from 'node:fs/promises';
import type { ServerResponse } from 'node:http';
import { Refusal } from './replies.js';

/** What the build puts in the page's folder. No other file can be asked for. */
const FILES = new Map([
  ['/', { name: 'index.html', type: 'text/html' }],
  ['/main.js', { name: 'main.js', type: 'text/javascript' }],
  ['/style.css', { name: 'style.css', type: 'text/css' }],
  ['/icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
]);

export async function sendPageFile(method: string, path: string, response: ServerResponse): Promise<void> {
  const file = FILES.get(path);
  if (!file) throw new Refusal(404, 'there is no such page');
  if (method !== 'GET' && method !== 'HEAD') throw new Refusal(405, 'expected GET', { allow: 'GET, HEAD' });
  const content = await readFile(new URL(`../page/${file.name}`, import.meta.url));
  response.writeHead(200, { 'content-type': `${file.type}; charset=utf-8` }).end(content);
}
