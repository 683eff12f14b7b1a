import { createHash } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';
import type { TlsMaterial } from './target.js';
import { contextOptions } from './tls-policy.js';

const MAX_CONTEXTS = 256;

/** An LRU cache of TLS contexts, because each takes milliseconds to create. */
export class SecureContexts {
  /** The least recently used comes first. */
  private readonly byContent = new Map<string, SecureContext>();

  get size(): number {
    return this.byContent.size;
  }

  /** Keyed by content, since a handler may build a new but identical object for each client. */
  for(material: TlsMaterial): SecureContext {
    const key = createHash('sha256').update(JSON.stringify(material)).digest('base64');
    const context = this.byContent.get(key) ?? createSecureContext(contextOptions(material));
    this.byContent.delete(key);
    const [oldest = key] = this.byContent.set(key, context).keys();
    if (this.byContent.size > MAX_CONTEXTS) this.byContent.delete(oldest);
    return context;
  }
}
