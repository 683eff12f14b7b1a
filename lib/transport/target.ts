/** Certificates and keys as PEM text, and the TLS version and ciphers to use with them. */
export interface TlsMaterial {
  readonly cert?: string | Buffer | undefined;
  readonly key?: string | Buffer | undefined;
  readonly ca?: string | Buffer | undefined;
  readonly crl?: string | Buffer | string[] | undefined;
  /** By default `TLSv1.2`. An older one also allows the weak keys and signatures of its time. */
  readonly minVersion?: 'TLSv1' | 'TLSv1.1' | 'TLSv1.2' | 'TLSv1.3' | undefined;
  /** An OpenSSL cipher list, in place of Node's. */
  readonly ciphers?: string | undefined;
}

/** A function is called for each new connection, so that renewed certificates need no restart. */
export type TlsSource = TlsMaterial | (() => TlsMaterial);

export interface TargetOptions {
  /** `mqtt://host:port`, `mqtts://…`, `ws://host:port/path`, `wss://…` or `unix:///path`. */
  readonly url: string;
  /** A CA to trust in place of the system's, and a client certificate. The broker is always verified. */
  readonly tls?: TlsSource | undefined;
  /** The name to ask a TLS broker for, and to verify its certificate against. By default, the URL's host. */
  readonly servername?: string | undefined;
  /**
   * The SHA-256 fingerprints, in hex, of the certificates to accept from a TLS broker. They replace the CA and name
   * checks.
   */
  readonly fingerprints?: readonly string[] | undefined;
  /** The ALPN protocols to offer a TLS broker. */
  readonly alpn?: readonly string[] | undefined;
  /** Tell the broker each client's address, in a PROXY protocol version 1 header. */
  readonly proxyProtocol?: boolean | undefined;
  /** What a WebSocket broker gets of a WebSocket client's upgrade request: `query`, and the names of headers. */
  readonly forward?: readonly string[] | undefined;
}

/** A broker, given as a URL or as an object with more options. */
export type Target = string | TargetOptions;
