/// <reference types="node" preserve="true" />

export * from './api.js';
export { payloadDecoder } from './handlers/payload-decoder.js';
export type { Decoded } from './payload/decoder.js';
export { aclFile } from './handlers/acl/acl-file.js';
export { firstAcl } from './handlers/acl/acl-handler.js';
export type { AclHandler } from './handlers/acl/acl-handler.js';
export { webhookAcl } from './handlers/acl/webhook-acl.js';
export { addressFilter } from './handlers/address-filter.js';
export { auditOnly } from './handlers/audit.js';
export { brokerCredentials } from './handlers/broker-credentials.js';
export { clientIdPrefix } from './handlers/client-id-prefix.js';
export { connectionLog } from './handlers/connection-log.js';
export type { Fault } from './packets/fault.js';
export { faults } from './handlers/faults.js';
export { anyLogin } from './handlers/login/any-login.js';
export { certificateLogin } from './handlers/login/certificate-login.js';
export { jwtLogin } from './handlers/login/jwt-login.js';
export type { LoginHandler } from './handlers/login/method.js';
export { passwordFile } from './handlers/login/password-file.js';
export { revocationList } from './handlers/login/revocation-list.js';
export { webhookLogin } from './handlers/login/webhook-login.js';
export { packetLog } from './handlers/packet-log.js';
export { topicPrefix } from './handlers/topic-prefix.js';
export { rules } from './rules/lazy.js';
export type { Logger } from './support/logger.js';
