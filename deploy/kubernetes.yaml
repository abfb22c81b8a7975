# A daemon and its standby, on a broker and a Postgres that you have. Set the image and the two URLs, then:
#   kubectl create configmap tailback --from-file=plant.toml
#   kubectl create secret generic tailback --from-literal=mqtt-username=tailback \
#     --from-file=mqtt-password --from-file=store-password --from-file=http-token
#   kubectl apply --filename kubernetes.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tailback
spec:
  replicas: 2
  # A standby is never ready, so a rolling update would wait for it for ever.
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: tailback }
  template:
    metadata:
      labels: { app: tailback }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: tailback }
      containers:
        - name: tailback
          image: tailback:0.1.0
          args:
            - run
            - /etc/tailback/plant.toml
            - --broker=mqtt://mosquitto
            - --store=postgres://tailback@postgres/tailback
            - --listen=0.0.0.0:8642
          env:
            - name: TAILBACK_MQTT_USERNAME
              valueFrom:
                secretKeyRef: { name: tailback, key: mqtt-username }
            - { name: TAILBACK_MQTT_PASSWORD_FILE, value: /etc/secrets/mqtt-password }
            - { name: TAILBACK_STORE_PASSWORD_FILE, value: /etc/secrets/store-password }
            - { name: TAILBACK_HTTP_TOKEN_FILE, value: /etc/secrets/http-token }
          ports:
            - { name: http, containerPort: 8642 }
          # Measuring a large surface can take minutes before HTTP is up.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          resources:
            requests: { cpu: "1", memory: 256Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: plant, mountPath: /etc/tailback, readOnly: true }
            - { name: secrets, mountPath: /etc/secrets, readOnly: true }
            - { name: cache, mountPath: /var/lib/tailback }
      volumes:
        - { name: plant, configMap: { name: tailback } }
        - { name: secrets, secret: { secretName: tailback } }
        - { name: cache, emptyDir: {} }
---
# It leads to the daemon that holds the plant.
apiVersion: v1
kind: Service
metadata:
  name: tailback
spec:
  selector: { app: tailback }
  ports:
    - { name: http, port: 8642, targetPort: http }
