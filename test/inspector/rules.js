// A handler module that gives the tests a denial and a rewrite to look at.
export default {
  name: 'rules',
  authConnect: ({ id }) => id !== 'banned',
  authPublish(_client, message) {
    if (message.topic.startsWith('admin/')) return { deny: 'admin/ is closed' };
    if (message.topic !== 'old') return true;
    message.topic = 'new';
    message.payload = Buffer.from(`{"was":"${message.payload}"}`);
  },
};
