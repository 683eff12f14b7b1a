import type { JSX } from 'preact';
import { amend, type Place } from '../data/url-state.js';

interface Props {
  readonly place: Place;
  readonly name: keyof Place;
  readonly label: string;
}

function editing({ name }: Props): (event: { currentTarget: { value: string } }) => void {
  return ({ currentTarget }): void => {
    amend({ [name]: currentTarget.value });
  };
}

/** Edits one parameter of the URL. */
export function TextField(props: Props & { readonly example: string }): JSX.Element {
  const { place, name, label, example } = props;
  const leaveOnEscape = (event: KeyboardEvent & { currentTarget: HTMLElement }): void => {
    if (event.key === 'Escape') event.currentTarget.blur();
  };
  return (
    <label class={`field ${name}`}>
      <span>{label}</span>
      <input
        value={place[name] ?? ''}
        placeholder={example}
        spellcheck={false}
        autocomplete="off"
        onInput={editing(props)}
        onKeyDown={leaveOnEscape}
      />
    </label>
  );
}

export function ChoiceField(props: Props & { readonly choices: readonly string[] }): JSX.Element {
  const chosen = props.place[props.name] ?? '';
  // A URL may name several at once.
  const choices = new Set(['', ...props.choices, chosen]);
  return (
    <label class={`field ${props.name}`}>
      <span>{props.label}</span>
      <select value={chosen} onChange={editing(props)}>
        {Array.from(choices, (choice) => (
          <option key={choice} value={choice}>
            {choice || 'any'}
          </option>
        ))}
      </select>
    </label>
  );
}
