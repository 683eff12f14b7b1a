import { useState } from 'preact/hooks';
import { sentence } from '../format.js';
import { explain, request } from './api.js';

type Post = (path: string, body: object, success: string) => void;

/** Posts to the API, and tells in a sentence how that went. */
export function useAction(): [status: string, post: Post] {
  const [status, setStatus] = useState('');
  const post: Post = (path, body, success) => {
    setStatus('');
    void request(path, { method: 'POST', body: JSON.stringify(body) })
      .then(() => success, explain)
      .then(sentence)
      .then(setStatus);
  };
  return [status, post];
}
