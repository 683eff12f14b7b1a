import type { JSX } from 'preact';
import { updateUrlState, type UrlState } from '../data/url-state.js';

interface Props {
  readonly urlState: UrlState;
  readonly name: keyof UrlState;
  readonly label: string;
}

function changeHandler({ name }: Props): (event: { currentTarget: { value: string } }) => void {
  return ({ currentTarget }): void => {
    updateUrlState({ [name]: currentTarget.value });
  };
}

/** A text input that edits one parameter of the URL. */
export function TextField(props: Props & { readonly example: string }): JSX.Element {
  const { urlState, name, label, example } = props;
  return (
    <label class={`field ${name}`}>
      <span>{label}</span>
      <input
        value={urlState[name] ?? ''}
        placeholder={example}
        spellcheck={false}
        autocomplete="off"
        onInput={changeHandler(props)}
      />
    </label>
  );
}

export function ChoiceField(props: Props & { readonly choices: readonly string[] }): JSX.Element {
  const chosen = props.urlState[props.name] ?? '';
  // The URL may hold a value that is not among the choices, such as a comma-separated list, so add it as an option.
  const choices = new Set(['', ...props.choices, chosen]);
  return (
    <label class={`field ${props.name}`}>
      <span>{props.label}</span>
      <select value={chosen} onChange={changeHandler(props)}>
        {Array.from(choices, (choice) => (
          <option key={choice} value={choice}>
            {choice || 'any'}
          </option>
        ))}
      </select>
    </label>
  );
}
