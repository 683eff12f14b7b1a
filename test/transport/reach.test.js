import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Dialer } from '../../dist/lib/transport/dialer.js';
import { startMosquitto } from '../support/brokers.js';
import { createAuthority } from '../support/certificates.js';
import { needs } from '../support/programs.js';

test(
  "checking a TLS broker leaves no error in the broker's log",
  needs('mosquitto', 'openssl'),
  async (t) => {
    const authority = createAuthority(t);
    const { certFile, keyFile } = authority.issue();
    const broker = await startMosquitto(t, `certfile ${certFile}\nkeyfile ${keyFile}`);
    await new Dialer({ url: `mqtts://127.0.0.1:${broker.port}`, tls: { ca: authority.cert } }).reach(5000);
    await broker.printed(/Client .*(closed|disconnected)/);
    assert.doesNotMatch(broker.stdout + broker.stderr, /error/i);
  },
);
