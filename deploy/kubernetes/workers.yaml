# The state lives in Kafka, so the workers need no volume and no stable name.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rdr-stream
  labels: {app.kubernetes.io/name: rdr-stream}
spec:
  replicas: 2
  strategy:
    # An old worker goes only when a new one is ready, so a bad edit stops the rollout, not a plant.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  minReadySeconds: 15
  selector:
    matchLabels: {app.kubernetes.io/name: rdr-stream}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rdr-stream}
    spec:
      automountServiceAccountToken: false
      # They would add RDR_STREAM_* variables, and RDR_ is the prefix of the settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: rdr-stream}
      containers:
        - name: worker
          image: rdr-stream
          args: [rdr-stream, run, /etc/rdr-stream/settings.toml]
          envFrom:
            # For RDR_KAFKA__PASSWORD and RDR_HTTP__TOKEN.
            - secretRef: {name: rdr-stream, optional: true}
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          # Not /readyz: no restart brings a broker back.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 10
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            # No CPU limit: a worker uses one core at most, and needs it to catch up.
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1536Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/rdr-stream/settings.toml, subPath: settings.toml, readOnly: true}
            - {name: plants, mountPath: /etc/rdr-stream/plants, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: rdr-stream-settings}}
        - {name: plants, configMap: {name: rdr-stream-plants}}
        - {name: tmp, emptyDir: {sizeLimit: 256Mi}}
---
# Headless, because each worker has metrics and a live page of its own plants only.
apiVersion: v1
kind: Service
metadata:
  name: rdr-stream
  labels: {app.kubernetes.io/name: rdr-stream}
spec:
  clusterIP: None
  # A worker that is not ready must still be scraped, or no alert could say so.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: rdr-stream}
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rdr-stream
  labels: {app.kubernetes.io/name: rdr-stream}
spec:
  maxUnavailable: 1
  # With the broker away no worker is ready, and that must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: rdr-stream}
