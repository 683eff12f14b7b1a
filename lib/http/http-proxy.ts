import { createRequire } from 'node:module';
import type httpProxy from 'http-proxy';

const require = createRequire(import.meta.url);

/** http-proxy keeps the `util._extend` that it finds when it loads, and Node 22 prints a warning when that is called. */
function loadQuietly(): typeof httpProxy {
  const util = require('node:util') as { _extend: unknown };
  const { _extend: deprecated } = util;
  util._extend = Object.assign;
  try {
    return require('http-proxy') as typeof httpProxy;
  } finally {
    util._extend = deprecated;
  }
}

export function createProxyServer(options: httpProxy.ServerOptions): httpProxy {
  return loadQuietly().createProxyServer(options);
}
