import type { JSX } from 'preact';
import { useEffect } from 'preact/hooks';
import type { ClientList, ClientSummary } from '../../schema.js';
import { usePoll } from '../data/use-poll.js';
import { connectionName, count } from '../format.js';

const REFRESH_PAUSE = 5000;
const MAX_CHOICES = 500;

/** The one connection that an action applies to. */
export type Target = Pick<ClientSummary, 'connection' | 'clientId'>;

interface Props {
  readonly chosen: Target | undefined;
  readonly onChoose: (target: Target | undefined) => void;
  /** The client id whose connections come first. If nothing is chosen and it has just one, that is chosen. */
  readonly preferred: string | undefined;
}

/** Chooses a connection. Only the user changes a choice: a connection that closes stays chosen, and is marked. */
export function ConnectionChoice({ chosen, onChoose, preferred }: Props): JSX.Element {
  const { body } = usePoll<ClientList>('clients', REFRESH_PAUSE);
  const open = body?.clients.filter(({ state }) => state === 'connected') ?? [];
  const favourites = open.filter(({ clientId }) => clientId !== '' && clientId === preferred);
  useEffect(() => {
    if (!chosen && favourites.length === 1) onChoose(favourites[0]);
  }, [body === undefined]);
  const isChosen = ({ connection }: Target): boolean => connection === chosen?.connection;
  const listed: Target[] = [...new Set([...favourites, ...open])].slice(0, MAX_CHOICES);
  const choices = !chosen || listed.some(isChosen) ? listed : [chosen, ...listed];
  const hasClosed = body && chosen && !open.some(isChosen);
  const choose = ({ currentTarget: { value } }: { currentTarget: HTMLSelectElement }): void => {
    onChoose(choices.find(({ connection }) => String(connection) === value));
  };
  return (
    <>
      <label class="field">
        <span>Through</span>
        <select required value={chosen?.connection ?? ''} onChange={choose}>
          <option value="" disabled>
            choose a connection
          </option>
          {choices.map((target) => (
            <option key={target.connection} value={target.connection}>
              {connectionName(target)}
              {hasClosed && isChosen(target) && ' (closed)'}
            </option>
          ))}
        </select>
      </label>
      {hasClosed && <p class="note warn">{connectionName(chosen)} has closed.</p>}
      {body && open.length === 0 && <p class="note">No client is connected to send it through.</p>}
      {open.length > MAX_CHOICES && (
        <p class="muted">
          This lists {count(MAX_CHOICES)} of {count(open.length)} connections. Any other can be selected under
          Clients.
        </p>
      )}
    </>
  );
}
