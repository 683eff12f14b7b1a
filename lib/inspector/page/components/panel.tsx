import { type ComponentChildren, Fragment, type JSX } from 'preact';
import { printable } from '../../../support/printable.js';
import { useHold } from '../data/freshness.js';
import { focusList, useShortcuts } from '../data/use-shortcuts.js';

interface Props {
  readonly title: ComponentChildren;
  readonly onClose: () => void;
  readonly children: ComponentChildren;
}

/** The details of the selected row. */
export function Panel({ title, onClose, children }: Props): JSX.Element {
  const close = (): void => {
    focusList();
    onClose();
  };
  useShortcuts({ Escape: close });
  useHold();
  return (
    <aside class="panel" aria-label="Details">
      <header>
        <h2>{title}</h2>
        <button class="quiet" aria-label="Close" title="Close (Esc)" onClick={close}>
          ×
        </button>
      </header>
      {children}
    </aside>
  );
}

export type Fact = readonly [name: string, value: ComponentChildren];

/** A list of names and values. Items whose value is undefined or false are left out. */
export function Facts({ facts }: { facts: readonly Fact[] }): JSX.Element {
  return (
    <dl>
      {facts
        .filter(([, value]) => value !== undefined && value !== false)
        .map(([name, value], index) => (
          <Fragment key={index}>
            <dt>{printable(name)}</dt>{' '}
            <dd>
              {typeof value === 'string' ? printable(value) || <i class="muted">(empty)</i> : value}
            </dd>{' '}
          </Fragment>
        ))}
    </dl>
  );
}

/** Shows an old value struck out, followed by the new one. */
export function Change({
  before,
  after,
}: {
  before?: string | undefined;
  after?: string | undefined;
}): JSX.Element {
  return (
    <>
      {before !== undefined && <del>{printable(before) || '(empty)'}</del>}{' '}
      {after !== undefined && <ins>{printable(after) || '(empty)'}</ins>}
    </>
  );
}
