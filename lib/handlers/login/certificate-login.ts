import type { X509Certificate } from 'node:crypto';
import { alternativeNames, certificateClaims } from '../../names/certificate-names.js';
import { loginHandler } from './any-login.js';
import type { Login, LoginHandler, LoginRefusal } from './method.js';

type CertificateIdentity = 'cn' | 'san' | 'dns' | 'uri' | 'email';

function isSpiffeId(uri: string): boolean {
  return /^spiffe:/i.test(uri);
}

function ownLogin(certificate: X509Certificate, identity: CertificateIdentity): Login | LoginRefusal {
  const claims = certificateClaims(certificate);
  // Section 5.2 of the X.509-SVID specification requires this refusal.
  if (identity === 'uri' && claims.uri.length > 1 && claims.uri.some(isSpiffeId))
    return { reason: 'it has a SPIFFE id, which must be its only URI', isFinal: true };
  const username =
    identity === 'cn'
      ? claims.cn
      : alternativeNames(certificate).find(({ kind }) => identity === 'san' || kind === identity)?.name;
  if (typeof username === 'string') return { username, claims, isPasswordVerified: false };
  const isSingle = identity === 'cn' || identity === 'san';
  const name = identity.toUpperCase();
  return { reason: isSingle ? `it has no single ${name}` : `it has no ${name} name`, isFinal: true };
}

function proxiedLogin(cn: string, identity: CertificateIdentity): Login | LoginRefusal {
  if (identity !== 'cn') return { reason: 'a load balancer passes on only the CN', isFinal: true };
  if (cn !== '') return { username: cn, claims: { cn }, isPasswordVerified: false };
  return {
    reason:
      'the load balancer sent no CN in UTF-8; HAProxy needs send-proxy-v2-ssl-cn, and the certificate needs a CN',
    isFinal: true,
  };
}

/**
 * The verified client certificate names the user: by its common name, or by its first alternative name of one kind.
 * With `san`, that is the first DNS name, URI or e-mail address.
 */
export function certificateLogin({ identity }: { readonly identity: CertificateIdentity }): LoginHandler {
  return loginHandler([
    {
      name: 'certificate',
      authMethod: 'certificate',
      check({ certificate, proxiedCommonName }): Login | LoginRefusal {
        if (proxiedCommonName !== undefined) return proxiedLogin(proxiedCommonName, identity);
        return certificate ? ownLogin(certificate, identity) : { reason: 'the client showed none' };
      },
    },
  ]);
}
