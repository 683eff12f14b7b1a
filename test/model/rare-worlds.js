// Worlds that the generator is unlikely to produce. They are played before the generated ones.

const GRANT_ALL = { access: 'readwrite', filter: '#' };

const client = (id, user) => ({
  id,
  user,
  login: 'auth',
  version: 5,
  transport: 'unix',
  isPersistent: true,
});

/** The first client is `ann`, who starts with `roles`, subscribes to `filter`, and then takes the steps. */
function world({ roles, filter, steps, ...files }) {
  const subscribe = { act: 'subscribe', who: 0, filter, qos: 1 };
  return {
    ...files,
    users: ['ann', 'bob'],
    jwtKey: 1,
    claims: [{ roles }, { roles }, { roles }],
    hasPublicPaths: false,
    isAudited: false,
    clients: [client('old-1', 'ann'), client('dev', 'bob'), client('x', 'bob')],
    first: [subscribe],
    steps: steps.map((step) => ({ who: 0, topic: 'home/x', ...step })),
  };
}

export const RARE_WORLDS = [
  // A session resumes with a role that may not have its subscription.
  world({
    acl: [GRANT_ALL],
    rules: [{ on: 'subscribe', topic: 'home/#', role: 'guest', deny: 'no' }],
    roles: [],
    filter: 'home/+/x',
    steps: [{ act: 'newLogin', claims: { roles: ['guest'] }, resubscribes: false }],
  }),
  // A session subscribes again, after losing the role for which its subscription was renamed.
  world({
    acl: [GRANT_ALL],
    rules: [{ on: 'publish', topic: 'legacy/#', to: 'home', role: 'admin', twoWay: true }],
    roles: ['admin'],
    filter: 'legacy/+/x',
    steps: [{ act: 'newLogin', claims: { roles: [] }, resubscribes: true }],
  }),
  // A reload gives a connected user a role that the webhook refuses.
  world({
    acl: [],
    webhook: {
      readable: ['home/+/x'],
      writable: ['#'],
      bannedRole: 'guest',
      refusal: 'deny',
      cacheTtl: '1m',
    },
    roles: [],
    filter: 'home/+/x',
    steps: [{ act: 'sweep' }, { act: 'reload', files: { acl: [{ role: 'guest', member: 'ann' }] } }],
  }),
];
