// Examines the loaded TLS files as a client or a broker will see them, and logs what is wrong or about to expire.

import type { TlsMaterial } from '../../api.js';
import { PREFIX, type Settings } from '../../config/settings.js';
import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import type { Reloading } from '../../support/reloading.js';
import { allowsOldTls } from '../../transport/tls-policy.js';
import { asWarnings, Certificate, type Examination, type Finding } from './certificate.js';
import { ownChainFindings } from './own-chain.js';
import { examineLists, examineTrusted, summarizeList } from './trusted.js';

const CHECK_INTERVAL = 60_000;
/** A problem that lasts is logged again after this many milliseconds. */
const REPEAT_INTERVAL = 86_400_000;
const MAX_FINDINGS_PER_FILE = 10;
/** A broker's CA file with more certificates than this is taken to be a bundle of public CAs. */
const MAX_BROKER_CAS = 20;

const SETTINGS_BY_KIND = {
  server: 'SERVER_CERT',
  'client-ca': 'CA_CERTS',
  crl: 'CRL_FILE',
  'target-cert': 'TARGET_CERT',
  'target-ca': 'TARGET_CA',
} as const;

export type TlsFileKind = keyof typeof SETTINGS_BY_KIND;

export interface LoadedTls extends TlsMaterial {
  /** The same as `crl`, but also present in audit-only mode. */
  readonly revocationLists: string[] | undefined;
}

export interface TlsExpiry {
  readonly kind: TlsFileKind;
  /** The earliest expiry of what is in use in that file, in Unix milliseconds. */
  readonly expiresAt: number;
}

/** Its text starts with the setting and the path. */
export interface TlsFinding extends Finding {
  readonly kind: TlsFileKind;
}

interface ParsedFile {
  readonly kind: TlsFileKind;
  examine(now: number): Examination;
}

type Side = 'server' | 'target';

function parse(side: Side, loaded: LoadedTls, settings: Settings): ParsedFile[] {
  const { cert, ca, ciphers } = loaded;
  const sent = cert ? Certificate.allIn(cert.toString()) : [];
  const trusted = ca ? Certificate.allIn(ca.toString()) : [];
  const lists = loaded.revocationLists?.map((pem) => summarizeList(pem, trusted)) ?? [];
  const isServer = side === 'server';
  // Whoever has lowered the security level knows that the certificates are weak.
  const allowsWeak = allowsOldTls(loaded) || ciphers?.includes('@SECLEVEL=0');
  const weaknesses = (certificates: Certificate[]): Finding[] =>
    allowsWeak ? [] : certificates.flatMap((certificate) => certificate.strengthFindings());
  const sentWeaknesses = weaknesses(sent);
  const trustedWeaknesses = weaknesses(trusted);
  const files: ParsedFile[] = [];
  if (sent.length > 0) {
    const own = { sent, trusted, purpose: isServer ? 'serverAuth' : 'clientAuth' } as const;
    files.push({
      kind: isServer ? 'server' : 'target-cert',
      examine: (now) => ({ findings: [...ownChainFindings(own, now), ...sentWeaknesses], inUse: sent }),
    });
  }
  // A fingerprint takes the place of the broker's CA.
  if (trusted.length > 0 && (isServer || !settings.TARGET_FINGERPRINT)) {
    files.push({
      kind: isServer ? 'client-ca' : 'target-ca',
      examine(now): Examination {
        if (!isServer && trusted.length > MAX_BROKER_CAS) return bundleNote(trusted.length);
        const { findings, inUse } = examineTrusted(trusted, isServer ? 'clientAuth' : 'serverAuth', now);
        return { findings: [...findings, ...trustedWeaknesses], inUse };
      },
    });
  }
  if (lists.length > 0) {
    files.push({
      kind: 'crl',
      examine(now): Examination {
        const { findings, inUse } = examineLists(lists, trusted, now);
        // In audit-only mode, the handshake does not use the lists.
        return { findings: settings.AUDIT_ONLY ? asWarnings(findings) : findings, inUse };
      },
    });
  }
  return files;
}

/** Some root of a public bundle has always just expired or is about to, and it is rarely the broker's. */
function bundleNote(count: number): Examination {
  const text = `it is a bundle of ${count} CAs, so their expiry is not watched; to be warned of it, keep only your broker's CA in the file`;
  return { findings: [{ severity: 'note', text }], inUse: [] };
}

/** OpenSSL has accepted the files, so a certificate that the checks cannot read must not stop the proxy. */
function unreadable(error: unknown): Examination {
  const text = `the TLS files could not be checked: ${describeError(error)}`;
  return { findings: [{ severity: 'warning', text }], inUse: [] };
}

function examineSafely(file: ParsedFile, now: number): Examination {
  try {
    return file.examine(now);
  } catch (error) {
    return unreadable(error);
  }
}

function capped(findings: readonly Finding[]): readonly Finding[] {
  const omitted = findings.length - MAX_FINDINGS_PER_FILE;
  if (omitted <= 0) return findings;
  const urgency = ({ severity, isLeftover }: Finding): number =>
    severity === 'error' ? 2 : Number(!isLeftover);
  const sorted = findings.toSorted((a, b) => urgency(b) - urgency(a));
  const isLeftover = sorted[MAX_FINDINGS_PER_FILE]?.isLeftover ?? false;
  return [
    ...sorted.slice(0, MAX_FINDINGS_PER_FILE),
    { severity: 'warning', text: `${omitted} more problems are not shown`, isLeftover },
  ];
}

export class TlsCheck {
  private readonly parsed = new WeakMap<LoadedTls, ParsedFile[]>();

  constructor(
    private readonly settings: Settings,
    private readonly sides: Readonly<Record<Side, Reloading<LoadedTls> | undefined>>,
  ) {}

  expiries(now = Date.now()): TlsExpiry[] {
    return this.files()
      .map((file) => ({
        kind: file.kind,
        expiresAt: Math.min(...examineSafely(file, now).inUse.map(({ validTo }) => validTo)),
      }))
      .filter(({ expiresAt }) => Number.isFinite(expiresAt));
  }

  /** The setting and the path of a file, as messages name it. */
  nameOf(kind: TlsFileKind): string {
    const setting = SETTINGS_BY_KIND[kind];
    return `${PREFIX}${setting}: ${this.settings[setting] ?? ''}`;
  }

  findings(now = Date.now()): TlsFinding[] {
    return this.files().flatMap((file) =>
      capped(examineSafely(file, now).findings).map((finding) => ({
        ...finding,
        kind: file.kind,
        text: `${this.nameOf(file.kind)}: ${finding.text}`,
      })),
    );
  }

  /** Logs the findings now, after each reload, and whenever the passing of time brings a new one. */
  monitor(logger: Logger, signal: AbortSignal): void {
    let loggedAt = new Map<string, number>();
    const logNew = (): void => {
      const now = Date.now();
      const earlier = loggedAt;
      loggedAt = new Map();
      for (const { kind, severity, text, isLeftover } of this.findings(now)) {
        const last = earlier.get(text) ?? -Infinity;
        const isDue =
          severity !== 'note' && (isLeftover ? !earlier.has(text) : now - last >= REPEAT_INTERVAL);
        if (isDue) logger.warn({ tlsFile: kind, handshakesFail: severity === 'error' }, text);
        loggedAt.set(text, isDue ? now : last);
      }
    };
    for (const files of Object.values(this.sides)) {
      files?.onChange(() => {
        loggedAt.clear();
        logNew();
      });
    }
    logNew();
    const timer = setInterval(logNew, CHECK_INTERVAL).unref();
    signal.addEventListener('abort', () => {
      clearInterval(timer);
    });
  }

  private files(): ParsedFile[] {
    return (['server', 'target'] as const).flatMap((side) => {
      const loaded = this.sides[side]?.current;
      if (!loaded) return [];
      const files = this.parsed.get(loaded) ?? this.parseSafely(side, loaded);
      this.parsed.set(loaded, files);
      return files;
    });
  }

  private parseSafely(side: Side, loaded: LoadedTls): ParsedFile[] {
    try {
      return parse(side, loaded, this.settings);
    } catch (error) {
      const targetKind = loaded.cert ? 'target-cert' : 'target-ca';
      return [{ kind: side === 'server' ? 'server' : targetKind, examine: () => unreadable(error) }];
    }
  }
}
