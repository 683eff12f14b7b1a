import type { ComponentChildren, JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { Action } from '../data/use-action.js';
import { ActionButton, ActionStatus, ignoreHeldEnter } from './action.js';

export type Values = Partial<Record<string, string>>;

interface Props {
  readonly title: string;
  readonly submit: string;
  readonly action: Action;
  readonly onSubmit: (values: Values) => void;
  readonly children: ComponentChildren;
}

/** A collapsible form. Its fields are rendered only while it is open. */
export function Form({ title, submit, action, onSubmit, children }: Props): JSX.Element {
  const [isOpen, setOpen] = useState(false);
  const toggle = ({ currentTarget }: { currentTarget: HTMLDetailsElement }): void => {
    setOpen(currentTarget.open);
  };
  const send = (event: Event & { currentTarget: HTMLFormElement }): void => {
    event.preventDefault();
    onSubmit(Object.fromEntries(new FormData(event.currentTarget)) as Values);
  };
  return (
    <details onToggle={toggle}>
      <summary>{title}</summary>
      {isOpen && (
        <form
          class="control"
          aria-label={title}
          onSubmit={send}
          onInput={action.clear}
          onKeyDown={ignoreHeldEnter}
        >
          {children}
          <ActionButton class="primary" action={action}>
            {submit}
          </ActionButton>
          <ActionStatus action={action} />
        </form>
      )}
    </details>
  );
}

export function TextInput({
  label,
  ...input
}: {
  label: string;
  name: string;
  defaultValue?: string | undefined;
  placeholder?: string;
}): JSX.Element {
  return (
    <label class="field">
      <span>{label}</span>
      <input spellcheck={false} autocomplete="off" {...input} />
    </label>
  );
}

/** The first choice is the default. */
export function Select({
  label,
  name,
  choices,
}: {
  label: string;
  name: string;
  choices: readonly (readonly [value: string, text: string])[];
}): JSX.Element {
  return (
    <label class="field">
      <span>{label}</span>
      <select name={name}>
        {choices.map(([value, text]) => (
          <option key={value} value={value}>
            {text}
          </option>
        ))}
      </select>
    </label>
  );
}
