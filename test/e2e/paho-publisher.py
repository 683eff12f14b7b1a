# Usage: PORT CA TOPIC [CERT KEY | - USER PASSWORD]. Connects over TLS, prints the CONNACK's code, and publishes once.
import sys

import paho.mqtt.client as mqtt

port, ca, topic, *login = sys.argv[1:]
client = mqtt.Client()
if login[:1] == ["-"]:
    client.username_pw_set(*login[1:])
    login = []
client.tls_set(ca, *login)


def on_connect(_client, _data, _flags, code):
    print(f"connack {code}", flush=True)
    if code == 0:
        client.publish(topic, "from Paho", qos=1)


client.on_connect = on_connect
client.on_publish = lambda *_: client.disconnect()
client.connect("localhost", int(port))
while client.loop() == mqtt.MQTT_ERR_SUCCESS:
    pass
