import type { JSX } from 'preact';
import { useRef } from 'preact/hooks';
import { hasToken, rememberToken } from '../data/api.js';
import { Empty } from '../components/empty.js';

export function SignIn(): JSX.Element {
  const input = useRef<HTMLInputElement>(null);
  const onSubmit = (event: Event): void => {
    event.preventDefault();
    rememberToken(input.current?.value.trim() ?? '');
    location.reload();
  };
  return (
    <Empty title="This inspector needs its token">
      <p>
        It is the value of <code>MPROXY_INSPECTOR_TOKEN</code>, and is kept until you close this tab.
      </p>
      <form onSubmit={onSubmit}>
        <label class="field">
          <span>Token</span>
          <input ref={input} type="password" pattern="[ -~]+" required autofocus />
        </label>
        <button class="primary">Open</button>
      </form>
      {hasToken() && (
        <p class="bad" role="alert">
          That token is wrong.
        </p>
      )}
    </Empty>
  );
}
