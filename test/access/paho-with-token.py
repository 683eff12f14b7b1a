# Usage: PORT VERSION TOKEN. Subscribes to its commands, and answers each on its telemetry topic.
import sys

import paho.mqtt.client as mqtt

port, version, token = sys.argv[1:]
client = mqtt.Client(client_id="paho", protocol=int(version))
client.username_pw_set("token", token)
client.on_connect = lambda *_: client.subscribe("cmd/#", qos=1)
client.on_subscribe = lambda *_: print("subscribed", flush=True)


def answer(_client, _data, message):
    print(message.topic, flush=True)
    for topic in ["tele/oslo/another-pump/state", "tele/oslo/pump-7/state"]:
        client.publish(topic, message.payload, qos=1)


client.on_message = answer
client.connect("127.0.0.1", int(port))
client.loop_forever()
