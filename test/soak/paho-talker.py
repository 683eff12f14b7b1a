# Usage: PORT VERSION COUNT. Sends itself COUNT messages, at each QoS in turn, and disconnects.
import sys

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

# A burst of hundreds stalls between Paho and Mosquitto, even without a proxy.
AT_ONCE = 10

port, version, count = map(int, sys.argv[1:])
topic = f"paho/{version}/größe"
heard = []


def send(number):
    properties = None
    if version == 5:
        properties = Properties(PacketTypes.PUBLISH)
        properties.ResponseTopic = "paho/reply"
        properties.UserProperty = ("unit", "°C")
    client.publish(topic, str(number), qos=number % 3, properties=properties)


def talk(*_):
    for number in range(AT_ONCE):
        send(number)


def hear(*_):
    heard.append(1)
    if len(heard) + AT_ONCE <= count:
        send(len(heard) + AT_ONCE - 1)
    elif len(heard) == count:
        client.unsubscribe(topic)


client = mqtt.Client(protocol=version)
client.username_pw_set("device", "secret")
client.will_set("paho/gone", "", qos=1, retain=True)
client.on_connect = lambda *_: client.subscribe([(topic, mqtt.SubscribeOptions(qos=2) if version == 5 else 2)])
client.on_subscribe = talk
client.on_message = hear
client.on_unsubscribe = lambda *_: client.disconnect()
client.connect("127.0.0.1", port)
client.loop_forever()
