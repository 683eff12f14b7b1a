// The build bundles this file, so that an install fetches neither these nor their dozens of dependencies.

export { Aedes } from 'aedes';
export { connectAsync, type IClientOptions, type MqttClient } from 'mqtt';
