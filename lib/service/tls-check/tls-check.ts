// Examines the loaded TLS files as a client or a broker will see them, and logs what is wrong or about to expire.

import type { TlsMaterial } from '../../api.js';
import { PREFIX, type Settings } from '../../config/settings.js';
import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import type { Reloading } from '../../support/reloading.js';
import { allowsOldTls } from '../../transport/tls-policy.js';
import { asWarnings, Certificate, type Finding, type Validity } from './certificate.js';
import { ownChainFindings } from './own-chain.js';
import { listFindings, summarizeList, trustedFindings } from './trusted.js';

const CHECK_INTERVAL = 60_000;
/** A problem that lasts is logged again after this many milliseconds. */
const REPEAT_INTERVAL = 86_400_000;
/** A bundle of public CAs can have dozens of expired ones. */
const MAX_FINDINGS_PER_FILE = 10;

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
  /** The earliest expiry in that file, in Unix milliseconds. */
  readonly expiresAt: number;
}

/** Its text starts with the setting and the path. */
export interface TlsFinding extends Finding {
  readonly kind: TlsFileKind;
}

interface ParsedFile {
  readonly kind: TlsFileKind;
  readonly items: readonly Validity[];
  findings(now: number): Finding[];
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
  const files: ParsedFile[] = [
    {
      kind: isServer ? 'server' : 'target-cert',
      items: sent,
      findings: (now) => [
        ...ownChainFindings({ sent, trusted, purpose: isServer ? 'serverAuth' : 'clientAuth' }, now),
        ...sentWeaknesses,
      ],
    },
    {
      kind: isServer ? 'client-ca' : 'target-ca',
      // A fingerprint takes the place of the broker's CA.
      items: !isServer && settings.TARGET_FINGERPRINT ? [] : trusted,
      findings: (now) => [
        ...trustedFindings(trusted, isServer ? 'clientAuth' : 'serverAuth', now),
        ...trustedWeaknesses,
      ],
    },
    {
      kind: 'crl',
      items: lists,
      // In audit-only mode, the handshake does not use the lists.
      findings: (now) =>
        settings.AUDIT_ONLY
          ? asWarnings(listFindings(lists, trusted, now))
          : listFindings(lists, trusted, now),
    },
  ];
  return files.filter(({ items }) => items.length > 0);
}

/** OpenSSL has accepted the files, so a certificate that the checks cannot read must not stop the proxy. */
function unreadable(error: unknown): Finding[] {
  return [{ severity: 'warning', text: `the TLS files could not be checked: ${describeError(error)}` }];
}

function capped(findings: Finding[]): Finding[] {
  const omitted = findings.length - MAX_FINDINGS_PER_FILE;
  if (omitted <= 0) return findings;
  const errorsFirst = findings.toSorted(
    (a, b) => Number(b.severity === 'error') - Number(a.severity === 'error'),
  );
  return [
    ...errorsFirst.slice(0, MAX_FINDINGS_PER_FILE),
    { severity: 'warning', text: `${omitted} more problems are not shown` },
  ];
}

export class TlsCheck {
  private readonly parsed = new WeakMap<LoadedTls, ParsedFile[]>();

  constructor(
    private readonly settings: Settings,
    private readonly sides: Readonly<Record<Side, Reloading<LoadedTls> | undefined>>,
  ) {}

  expiries(): TlsExpiry[] {
    return this.files()
      .map(({ kind, items }) => ({ kind, expiresAt: Math.min(...items.map(({ validTo }) => validTo)) }))
      .filter(({ expiresAt }) => Number.isFinite(expiresAt));
  }

  /** The setting and the path of a file, as messages name it. */
  nameOf(kind: TlsFileKind): string {
    const setting = SETTINGS_BY_KIND[kind];
    return `${PREFIX}${setting}: ${this.settings[setting] ?? ''}`;
  }

  findings(now = Date.now()): TlsFinding[] {
    return this.files().flatMap((file) => {
      const { kind } = file;
      let findings: Finding[];
      try {
        findings = file.findings(now);
      } catch (error) {
        findings = unreadable(error);
      }
      return capped(findings).map(({ severity, text }) => ({
        kind,
        severity,
        text: `${this.nameOf(kind)}: ${text}`,
      }));
    });
  }

  /** Logs the findings now, after each reload, and whenever the passing of time brings a new one. */
  monitor(logger: Logger, signal: AbortSignal): void {
    let loggedAt = new Map<string, number>();
    const logNew = (): void => {
      const now = Date.now();
      const earlier = loggedAt;
      loggedAt = new Map();
      for (const { kind, severity, text } of this.findings(now)) {
        const last = earlier.get(text) ?? -Infinity;
        const isDue = severity !== 'note' && now - last >= REPEAT_INTERVAL;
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
      return [
        { kind: side === 'server' ? 'server' : targetKind, items: [], findings: () => unreadable(error) },
      ];
    }
  }
}
