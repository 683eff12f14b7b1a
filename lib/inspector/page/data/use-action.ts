import { useState } from 'preact/hooks';
import { sentence } from '../format.js';
import { errorMessage, request } from './api.js';

type Post = (path: string, body: object, success: string) => void;

/** Returns a function that POSTs to the API, and a sentence that reports the result of its last call. */
export function useAction(): [status: string, post: Post] {
  const [status, setStatus] = useState('');
  const post: Post = (path, body, success) => {
    setStatus('');
    void request(path, { method: 'POST', body: JSON.stringify(body) })
      .then(() => success, errorMessage)
      .then(sentence)
      .then(setStatus);
  };
  return [status, post];
}
