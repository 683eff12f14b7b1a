import type { JSX } from 'preact';
import { PACKET_TYPES } from '../../../packets/names.js';
import { useAction } from '../data/use-action.js';
import { Select, TextInput, Form, type Values } from '../components/form.js';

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
const NUMBERS = ['ms', 'after', 'chance', 'times'];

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

export function FaultForm({ client, topic }: { client?: string; topic?: string }): JSX.Element {
  const [status, post] = useAction();
  const add = (values: Values): void => {
    post('faults', faultOf(values), 'the fault is active');
  };
  return (
    <Form title="Add a fault" submit="Add" status={status} onSubmit={add}>
      <Select label="Action" name="action" choices={ACTIONS} />
      <TextInput label="Client" name="client" defaultValue={client} placeholder="any" />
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

export function LosePuback({ client }: { client: string }): JSX.Element {
  const [status, post] = useAction();
  const lose = (): void => {
    post('faults', { action: 'drop', client, type: 'puback', times: 1 }, 'it will be lost');
  };
  return (
    <p>
      <button onClick={lose}>Lose its next PUBACK</button> <span role="status">{status}</span>
    </p>
  );
}
