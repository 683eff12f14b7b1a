// The real brokers, and what a test must know of each.

import { startMosquitto } from '../support/brokers.js';
import { needs } from '../support/programs.js';
import * as launch from './launch.js';

/** `special` lists text that has a special meaning in topic names, for this broker or another. */
export const BROKERS = [
  {
    name: 'Mosquitto',
    dialect: 'standard',
    needs: () => needs('mosquitto'),
    start: startMosquitto,
    special: ['$share/g/', '%2F'],
  },
  {
    name: 'RabbitMQ',
    dialect: 'rabbitmq',
    needs: launch.needsRabbitMq,
    start: launch.startRabbitMq,
    special: ['.', '.', '.', '*', '___'],
  },
  {
    name: 'ActiveMQ',
    dialect: 'activemq',
    needs: launch.needsActiveMq,
    start: launch.startActiveMq,
    special: [',', ',', '?', '?x=1', ' ', '\t', ',topic:..'],
  },
  {
    name: 'ejabberd',
    dialect: 'standard',
    needs: launch.needsEjabberd,
    start: launch.startEjabberd,
    special: ['@', '%2F'],
  },
  {
    name: 'NATS',
    dialect: 'standard',
    needs: launch.needsNats,
    start: launch.startNats,
    special: ['*', '>', '//'],
  },
];
