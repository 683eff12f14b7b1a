import type { JSX } from 'preact';
import { PACKET_TYPES } from '../../../packets/names.js';
import type { ActiveFault } from '../../../packets/fault.js';
import { type Action, post, useAction } from '../data/use-action.js';
import { clientName, connectionName } from '../format.js';
import { ActionButton, ActionStatus } from '../components/action.js';
import { Select, TextInput, Form, type Values } from '../components/form.js';
import type { Target } from './connection-choice.js';

const ACTIONS = [
  ['drop', 'drop'],
  ['delay', 'delay'],
  ['cut', 'cut the link'],
] as const;
const DIRECTIONS = [
  ['', 'either'],
  ['uplink', 'to the broker'],
  ['downlink', 'to the client'],
] as const;
const TYPES = [['', 'any'] as const, ...PACKET_TYPES.map((type) => [type, type.toUpperCase()] as const)];
const NUMBERS = ['connection', 'ms', 'after', 'chance', 'times'];

/** Converts the form's values to a fault, leaving out empty fields and those that the chosen action does not use. */
function faultOf({ ms, after, ...others }: Values): object {
  const values: Values = {
    ...others,
    ...(others.action === 'delay' && { ms }),
    ...(others.action === 'cut' && { after }),
  };
  const filled = Object.entries(values).filter(([, value]) => value !== '');
  return Object.fromEntries(
    filled.map(([name, value]) => [name, NUMBERS.includes(name) ? Number(value) : value]),
  );
}

/** A fault can outlast a connection only by its client id, and an id that is empty or ends in `*` would match others. */
function scopesOf(target: Target): [value: string, text: string][] {
  const only: [string, string] = [String(target.connection), `${connectionName(target)} only`];
  const isUsable = target.clientId !== '' && !target.clientId.endsWith('*');
  return isUsable ? [only, ['', `every connection of ${clientName(target)}`]] : [only];
}

function addFault(action: Action, values: Values, target: Target | undefined): void {
  const name = target && (values.connection ? connectionName(target) : clientName(target));
  const forWhom = name ? ` for ${name}` : '';
  action.run(`add a fault${forWhom}`, async () => {
    const response = await post('faults', faultOf({ client: target?.clientId ?? '', ...values }));
    const { id } = (await response.json()) as ActiveFault;
    return `added fault ${id}${forWhom}`;
  });
}

export function FaultForm({ target, topic }: { target?: Target; topic?: string }): JSX.Element {
  const action = useAction();
  const add = (values: Values): void => {
    addFault(action, values, target);
  };
  return (
    <Form title="Add a fault" submit="Add" action={action} onSubmit={add}>
      <Select label="Action" name="action" choices={ACTIONS} />
      {target ? (
        <Select label="Applies to" name="connection" choices={scopesOf(target)} />
      ) : (
        <TextInput label="Client" name="client" placeholder="any" />
      )}
      <TextInput label="Topic filter" name="topic" defaultValue={topic} placeholder="any" />
      <Select label="Packet" name="type" choices={TYPES} />
      <Select label="Direction" name="direction" choices={DIRECTIONS} />
      <TextInput label="Delay in ms" name="ms" defaultValue="2000" />
      <TextInput label="Bytes before a cut" name="after" defaultValue="1" />
      <TextInput label="Chance" name="chance" placeholder="0 to 1, such as 0.2" />
      <TextInput label="Times" name="times" defaultValue="1" placeholder="until it is ended" />
    </Form>
  );
}

export function LosePuback({ target }: { target: Target }): JSX.Element {
  const action = useAction();
  const lose = (): void => {
    addFault(
      action,
      { action: 'drop', connection: String(target.connection), type: 'puback', times: '1' },
      target,
    );
  };
  return (
    <p>
      <ActionButton action={action} onClick={lose}>
        Lose its next PUBACK
      </ActionButton>{' '}
      <ActionStatus action={action} />
    </p>
  );
}
