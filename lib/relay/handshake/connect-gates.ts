import { type Connect, type Will, writeConnect } from '../../wire/connect.js';
import { WireError } from '../../wire/frame.js';
import { editProperties, readProperties } from '../../wire/properties.js';
import { checkedBytes } from '../../wire/writer.js';
import { fatalDenial, type RelayContext } from '../context.js';
import { GateFailure, type GateResult, withoutSecrets } from '../../hooks/gate-chain.js';
import type { Client, ConnectRequest, Target } from '../../hooks/handler.js';
import type { Link } from '../link/link.js';
import { LazyMessage } from '../../hooks/message.js';

/** The result of the gates for a CONNECT that they allowed. */
export interface Approval {
  /** The CONNECT to send to the broker, including any edits by the gates. */
  readonly connect: Connect;
  readonly target?: Target | undefined;
  readonly topicPrefix?: string | undefined;
  readonly hasProxyCredentials?: boolean | undefined;
  /** The client's Authentication Method, if a gate has removed it from the CONNECT and so taken it over. */
  readonly proxyAuthMethod?: string | undefined;
  /** The encoded CONNECT if it was edited, or undefined if the original bytes can be forwarded. */
  readonly rewritten?: Buffer | undefined;
  /** Set if the will was denied, and therefore removed from the CONNECT. */
  readonly willRefusal?: GateResult;
}

/** Runs `authConnect`, then `authPublish` for the will. Rejects with a CloseError if the client may not connect. */
export async function runConnectGates(
  original: Connect,
  client: Client,
  uplink: Link,
  context: RelayContext,
): Promise<Approval> {
  const { hooks } = context;
  if (!hooks.authConnect.active && !original.will) return { connect: original };
  const request: ConnectRequest = {
    clientId: original.clientId,
    username: original.username,
    password: original.password && Buffer.from(original.password),
    keepalive: original.keepalive,
    clean: original.clean,
    properties: readProperties(original.properties),
    target: undefined,
  };
  const { authenticationMethod, authenticationData } = request.properties;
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
    throw withoutSecrets(error, [original.password, authenticationData]);
  }

  let { will } = original;
  let willRefusal: GateResult;
  if (will && !uplink.isStopped) {
    const message = willMessage(will);
    willRefusal = await hooks.authPublish.run(client, message);
    enforce('will', will.topic, willRefusal);
    will = willRefusal ? undefined : editedWill(will, message);
  }

  try {
    const connect = editedConnect(original, request, will);
    const isMethodRemoved =
      authenticationMethod !== undefined &&
      readProperties(connect.properties).authenticationMethod === undefined;
    return {
      connect,
      target: request.target,
      topicPrefix: request.topicPrefix,
      hasProxyCredentials: request.hasProxyCredentials,
      proxyAuthMethod: isMethodRemoved ? authenticationMethod : undefined,
      rewritten: connect === original ? undefined : writeConnect(connect),
      willRefusal,
    };
  } catch (error) {
    throw GateFailure.illegalEdit('authConnect', error);
  }
}

/** Presents a will as a message, so that `authPublish` can check it like a PUBLISH. */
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

/** Applies the gates' edits to the CONNECT. Returns `original` itself if nothing changed. */
function editedConnect(original: Connect, request: ConnectRequest, will: Will | undefined): Connect {
  const { clientId, username, keepalive, clean } = request;
  let password: Buffer | undefined =
    request.password === undefined ? undefined : Buffer.from(checkedBytes(request.password, 'password'));
  if (password && original.password?.equals(password)) password = original.password;
  const properties =
    original.version === 5
      ? editProperties(original.properties, request.properties, 'connect')
      : original.properties;

  const edited = { clientId, username, password, keepalive, clean, properties, will };
  if (Object.entries(edited).every(([field, value]) => value === original[field as keyof Connect]))
    return original;
  if (original.version !== 5 && username === undefined && password !== undefined) {
    throw new WireError('before MQTT 5, a password needs a user name');
  }
  return { ...original, ...edited };
}
