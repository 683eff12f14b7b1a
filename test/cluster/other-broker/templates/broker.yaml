apiVersion: v1
kind: ConfigMap
metadata:
  name: broker
data:
  mosquitto.conf: |
    # These take the numbers that the proxy has by default in its other modes.
    listener 1883
    listener 8080
    listener 9464
    allow_anonymous true
    set_tcp_nodelay true
    persistence true
    persistence_location /data/
---
apiVersion: v1
kind: Service
metadata:
  name: broker
spec:
  selector: { app.kubernetes.io/name: broker }
  ports: [{ name: mqtt, port: 1883, targetPort: mqtt }]
---
apiVersion: apps/v1
kind: {{ .Values.kind }}
metadata:
  name: broker
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: broker }
  template:
    metadata:
      labels: { app.kubernetes.io/name: broker }
    spec:
      securityContext: { runAsNonRoot: true, runAsUser: 1883, fsGroup: 1883, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: broker
          image: {{ .Values.image }}
          command: [mosquitto, -c, /config/mosquitto.conf]
          env: [{ name: REVISION, value: {{ quote .Values.revision }} }]
          ports:
            - { name: mqtt, containerPort: 1883 }
            - { name: ws, containerPort: 8080 }
            - { name: metrics, containerPort: 9464 }
          readinessProbe: { tcpSocket: { port: mqtt }, periodSeconds: 1 }
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: config, mountPath: /config }
            - { name: data, mountPath: /data }
      volumes:
        - { name: config, configMap: { name: broker } }
        - name: data
          {{- with .Values.claimName }}
          persistentVolumeClaim: { claimName: {{ . }} }
          {{- else }}
          emptyDir: {}
          {{- end }}
