import { CloseError } from '../../hooks/close-reason.js';
import { type GateResult, withoutSecrets } from '../../hooks/gate-chain.js';
import type { Client } from '../../hooks/handler.js';
import { readAuth } from '../../wire/auth.js';
import { encodePacket } from '../../wire/codec.js';
import { Reason } from '../../wire/numbers.js';
import { denialError, type RelayContext } from '../context.js';
import type { Link } from '../link/link.js';

/**
 * Answers the AUTH with which a client re-authenticates, if the proxy has taken over its Authentication Method. The
 * broker sees none of this. The client's later packets wait for the result, so that they get its new rights.
 */
export class RenewalFlow {
  /**
   * Set while the gates decide. Deliveries wait for it, because one gate may have given the client new rights that a
   * later gate then refuses. After a refusal it never resolves, and the connection closes.
   */
  accepted: Promise<void> | undefined;

  constructor(
    private readonly method: string,
    private readonly uplink: Link,
    private readonly client: Client,
    private readonly context: RelayContext,
  ) {}

  async routeAuth(): Promise<void> {
    const { method, uplink, client, context } = this;
    const data = this.readData();
    let accept = (): void => undefined;
    this.accepted = new Promise((resolve) => (accept = resolve));
    const refusal = await this.runGates(data);
    if (uplink.isStopped) return;
    if (refusal) {
      context.hooks.reportDenial(client, 'connect', undefined, refusal);
      uplink.deny(refusal);
      throw denialError('renewal', refusal);
    }
    uplink.absorb();
    const properties = { authenticationMethod: method };
    uplink.reverse.generate(encodePacket({ cmd: 'auth', reasonCode: Reason.success, properties }, 5), {
      reason: 'the login was renewed',
    });
    this.accepted = undefined;
    accept();
    context.hooks.loginRenewed.notify(client);
  }

  /** Throws unless the AUTH starts a re-authentication with the CONNECT's method (MQTT-4.12.1-1). */
  private readData(): Buffer | undefined {
    const { code, authenticationMethod, authenticationData } = readAuth(this.uplink.packet);
    if (code === Reason.reauthenticate && authenticationMethod === this.method)
      return authenticationData && Buffer.from(authenticationData);
    const fault =
      code === Reason.reauthenticate
        ? 'with another Authentication Method than in its CONNECT'
        : 'whose reason code is not 0x19 (Re-authenticate)';
    throw new CloseError('protocol-error', 'client', `the client sent an AUTH ${fault}`);
  }

  private async runGates(data: Buffer | undefined): Promise<GateResult> {
    this.uplink.deciding();
    try {
      return await this.context.hooks.authRenew.run(this.client, { method: this.method, data });
    } catch (error) {
      throw withoutSecrets(error, [data]);
    }
  }
}
