import type { Handler, Verdict } from '../../lib/api.js';

export const houseRules: Handler = {
  name: 'house-rules',
  authPublish(_client, message): Verdict {
    if (message.topic.startsWith('admin/')) return { deny: 'devices may not publish under admin/' };
    if (!message.topic.startsWith('legacy/')) return true;

    const fahrenheit = Number.parseFloat(message.payload.toString());
    if (Number.isNaN(fahrenheit)) return { deny: 'a legacy reading must be a number' };
    message.topic = `home/${message.topic.slice('legacy/'.length)}/temperature`;
    message.payload = Buffer.from(JSON.stringify({ celsius: Math.round(((fahrenheit - 32) * 50) / 9) / 10 }));
    return true;
  },
};
