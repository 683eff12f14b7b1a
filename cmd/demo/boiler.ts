import { writeSparkplug } from '../../lib/payload/sparkplug-wire.js';

const Datatype = { int16: 2, float: 9 };
const OUTSIDE = -12;

/** A Sparkplug B node. Its data has only aliases, so only its birth tells what that means. */
export class Boiler {
  private seq = 0;

  birth(): Buffer {
    this.seq = 0;
    return this.say([
      { name: 'Flow/Celsius', alias: 1, datatype: Datatype.float, float: 64 },
      { name: 'Outside/Celsius', alias: 2, datatype: Datatype.int16, int: OUTSIDE >>> 0 },
    ]);
  }

  data(celsius: number): Buffer {
    return this.say([
      { alias: 1, float: celsius },
      { alias: 2, int: OUTSIDE >>> 0 },
    ]);
  }

  private say(metrics: Parameters<typeof writeSparkplug>[0]['metrics']): Buffer {
    return writeSparkplug({ timestamp: Date.now(), seq: this.seq++ % 256, metrics });
  }
}
