apiVersion: v2
name: mproxy
description: A transparent MQTT inspection proxy, beside its own broker or in front of yours
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: '>=1.25.0-0'
keywords:
  - mqtt
  - proxy
  - sidecar
  - iot
