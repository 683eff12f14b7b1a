import type { JSX } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { hostAndPort } from '../../../support/host-and-port.js';
import type { ClientSummary } from '../../schema.js';
import { useHold } from '../data/freshness.js';
import { focusList } from '../data/use-shortcuts.js';
import { connectionName } from '../format.js';
import { ActionButton } from '../components/action.js';
import { Facts } from '../components/panel.js';

interface Props {
  readonly client: ClientSummary;
  readonly onConfirm: (client: ClientSummary) => void;
  readonly onClose: () => void;
}

/** Rows move as clients come and go, so a click in the list may have hit another client than the user meant. */
export function DisconnectDialog({ client, onConfirm, onClose }: Props): JSX.Element {
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => dialog.current?.showModal(), []);
  useHold();
  const close = (): void => dialog.current?.close();
  const confirm = (): void => {
    onConfirm(client);
    close();
  };
  const afterClose = (): void => {
    focusList();
    onClose();
  };
  return (
    <dialog ref={dialog} aria-labelledby="question" onClose={afterClose}>
      <h2 id="question">Disconnect {connectionName(client)}?</h2>
      <Facts
        facts={[
          ['User', client.username],
          ['Address', hostAndPort(client)],
        ]}
      />
      <footer>
        <ActionButton class="danger" onClick={confirm}>
          Disconnect
        </ActionButton>
        <ActionButton onClick={close}>Cancel</ActionButton>
      </footer>
    </dialog>
  );
}
