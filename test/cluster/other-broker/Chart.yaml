apiVersion: v2
name: other-broker
description: A broker's chart that knows nothing of the proxy
version: 1.0.0
