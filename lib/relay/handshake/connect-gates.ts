import { type Connect, type Will, writeConnect } from '../../wire/connect.js';
import { WireError } from '../../wire/frame.js';
import { editProperties, readProperties } from '../../wire/properties.js';
import type { ConnectProperties } from '../../wire/property-table.js';
import { checkedBytes } from '../../wire/writer.js';
import { fatalDenial, type RelayContext } from '../context.js';
import { GateFailure, type GateResult, withoutSecrets } from '../../hooks/gate-chain.js';
import type { Client, ConnectRequest, Target } from '../../hooks/handler.js';
import type { Link } from '../link/link.js';
import { LazyMessage } from '../../hooks/message.js';

export interface Approval {
  /** What the broker is to be told. */
  readonly connect: Connect;
  readonly target?: Target | undefined;
  readonly topicPrefix?: string | undefined;
  readonly hasProxyCredentials?: boolean | undefined;
  /** Undefined if the CONNECT that arrived will do. */
  readonly rewritten?: Buffer | undefined;
  readonly willRefusal?: GateResult;
}

/** Runs `authConnect`, then `authPublish` for the will. Rejects with a CloseError if the client may not connect. */
export async function runConnectGates(
  sent: Connect,
  client: Client,
  uplink: Link,
  context: RelayContext,
): Promise<Approval> {
  const { hooks } = context;
  if (!hooks.authConnect.active && !sent.will) return { connect: sent };
  const request: ConnectRequest = {
    clientId: sent.clientId,
    username: sent.username,
    password: sent.password && Buffer.from(sent.password),
    keepalive: sent.keepalive,
    clean: sent.clean,
    properties: readProperties(sent.properties),
    target: undefined,
  };
  const enforce = (action: 'connect' | 'will', topic: string | undefined, refusal: GateResult): void => {
    if (!refusal || uplink.isStopped) return;
    hooks.reportDenial(client, action, topic, refusal);
    const fatal = fatalDenial(context, action, refusal);
    if (!fatal) return;
    uplink.deny(refusal);
    throw fatal;
  };

  try {
    enforce('connect', undefined, await hooks.authConnect.run(client, request));
  } catch (error) {
    const { authenticationData }: ConnectProperties = readProperties(sent.properties);
    throw withoutSecrets(error, [sent.password, authenticationData]);
  }

  let { will } = sent;
  let willRefusal: GateResult;
  if (will && !uplink.isStopped) {
    const message = willMessage(will);
    willRefusal = await hooks.authPublish.run(client, message);
    enforce('will', will.topic, willRefusal);
    will = willRefusal ? undefined : editedWill(will, message);
  }

  try {
    const connect = editedConnect(sent, request, will);
    return {
      connect,
      target: request.target,
      topicPrefix: request.topicPrefix,
      hasProxyCredentials: request.hasProxyCredentials,
      rewritten: connect === sent ? undefined : writeConnect(connect),
      willRefusal,
    };
  } catch (error) {
    throw GateFailure.illegalEdit('authConnect', error);
  }
}

function willMessage({ topic, payload, properties, qos, retain }: Will): LazyMessage {
  const bytes = Buffer.concat([properties, payload]);
  const layout = { qos, retain, dup: false, propertiesStart: 0, payloadStart: properties.length };
  return new LazyMessage(topic, layout, bytes, bytes.length, 'will');
}

function editedWill(will: Will, message: LazyMessage): Will {
  try {
    const edits = LazyMessage.edits(message, will.topic, will.retain);
    if (!edits) return will;
    const { topic = will.topic, payload = will.payload, properties = will.properties, retain } = edits;
    return { qos: will.qos, topic, payload, properties, retain };
  } catch (error) {
    throw GateFailure.illegalEdit('authPublish', error);
  }
}

/** Returns `sent` itself if nothing differs. */
function editedConnect(sent: Connect, request: ConnectRequest, will: Will | undefined): Connect {
  const { clientId, username, keepalive, clean } = request;
  let password: Buffer | undefined =
    request.password === undefined ? undefined : Buffer.from(checkedBytes(request.password, 'password'));
  if (password && sent.password?.equals(password)) password = sent.password;
  const properties =
    sent.version === 5 ? editProperties(sent.properties, request.properties, 'connect') : sent.properties;

  const edited = { clientId, username, password, keepalive, clean, properties, will };
  if (Object.entries(edited).every(([field, value]) => value === sent[field as keyof Connect])) return sent;
  if (sent.version !== 5 && username === undefined && password !== undefined) {
    throw new WireError('before MQTT 5, a password needs a user name');
  }
  return { ...sent, ...edited };
}
