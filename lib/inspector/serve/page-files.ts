import { readFileSync } from 'node:fs';
import type { ServerResponse } from 'node:http';
import { Refusal } from './replies.js';

/** What the build puts in the page's folder. No other file can be asked for. */
const FILES = new Map([
  ['/', { name: 'index.html', type: 'text/html' }],
  ['/main.js', { name: 'main.js', type: 'text/javascript' }],
  ['/style.css', { name: 'style.css', type: 'text/css' }],
  ['/icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
]);

export function sendPageFile(method: string, path: string, response: ServerResponse): void {
  const file = FILES.get(path);
  if (!file) throw new Refusal(404, 'there is no such page');
  if (method !== 'GET' && method !== 'HEAD') throw new Refusal(405, 'expected GET', { allow: 'GET, HEAD' });
  // They are small, and an async read would wait four long turns on an overloaded proxy.
  const content = readFileSync(new URL(`../page/${file.name}`, import.meta.url));
  response.writeHead(200, { 'content-type': `${file.type}; charset=utf-8` }).end(content);
}
