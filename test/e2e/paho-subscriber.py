# Usage: PORT VERSION ID. Prints each message on "news", and leaves reconnecting to Paho's defaults.
import sys

import paho.mqtt.client as mqtt

port, version, client_id = sys.argv[1:]
client = mqtt.Client(client_id=client_id, protocol=int(version))
client.username_pw_set("device", "secret")
client.on_connect = lambda *_: client.subscribe("news", qos=1)
client.on_message = lambda _client, _data, message: print(message.payload.decode(), flush=True)
client.connect("127.0.0.1", int(port))
client.loop_forever()
