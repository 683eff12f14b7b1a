import { connect } from 'node:net';
import { generate, parser } from 'mqtt-packet';
import { Waiter } from './waiting.js';

/** A scripted MQTT connection. It acknowledges what it receives, and otherwise sends only what the test tells it to. */
export class Actor {
  /** The PUBLISH packets since they were last taken. */
  inbox = [];
  isClosed = false;
  #answers = [];
  #waiter = new Waiter();
  #lastId = 0;

  constructor(port, protocolVersion) {
    this.version = { protocolVersion };
    this.socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
    this.parser = parser(this.version).on('packet', (packet) => this.#read(packet));
    this.socket.on('data', (chunk) => this.parser.parse(chunk));
    this.socket.on('close', () => {
      this.isClosed = true;
      this.#waiter.notify();
    });
  }

  send(packet) {
    if (this.socket.writable) this.socket.write(generate(packet, this.version));
  }

  /** Resolves to the answer, or to undefined if the connection closes first. */
  async ask(packet, cmd) {
    this.#answers = [];
    this.#lastId = (this.#lastId % 0xffff) + 1;
    this.send({ messageId: this.#lastId, ...packet });
    const answer = () => this.#answers.find((one) => one.cmd === cmd);
    await this.untilOrClosed(answer, () => `a ${cmd} for ${JSON.stringify(packet)}`);
    return answer();
  }

  async untilOrClosed(find, describe) {
    await this.#waiter.until(() => find() || this.isClosed, describe);
  }

  async closed() {
    await this.#waiter.until(() => this.isClosed);
  }

  hear(publish) {
    this.inbox.push(publish);
  }

  #read(packet) {
    const { cmd, qos, messageId } = packet;
    const answer = { publish: ['', 'puback', 'pubrec'][qos], pubrel: 'pubcomp' }[cmd];
    if (answer) this.send({ cmd: answer, messageId, reasonCode: 0 });
    if (cmd === 'publish') this.hear(packet);
    else this.#answers.push(packet);
    this.#waiter.notify();
  }
}
