# The database instances. They keep nothing on disk, and take their numbers from their pods.
apiVersion: v1
kind: Service
metadata: { name: db }
spec:
  clusterIP: None
  # Members must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/component: instance }
  ports:
    - { name: grpc, port: 7464 }
    - { name: https, port: 8443 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: db }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: instance }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: db }
spec:
  serviceName: db
  replicas: 2
  ordinals: { start: 1 }
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/component: instance }
  template:
    metadata:
      labels: { app.kubernetes.io/component: instance }
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/component: instance }
      containers:
        - name: instance
          image: ashlar
          command: [db-instance]
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: "metadata.name" } }
            - name: ASHLAR_INSTANCE_INSTANCE
              valueFrom: { fieldRef: { fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']" } }
            - { name: ASHLAR_INSTANCE_DATABASE, value: "ashlar" }
            - { name: ASHLAR_INSTANCE_NODES, value: "asm-1.asm:7400,asm-2.asm:7400,asm-3.asm:7400" }
            - { name: ASHLAR_INSTANCE_LISTEN, value: "0.0.0.0:7464" }
            - { name: ASHLAR_INSTANCE_ADVERTISE, value: "$(POD).db:7464" }
            - { name: ASHLAR_INSTANCE_SQL_LISTEN, value: "0.0.0.0:5432" }
            - { name: ASHLAR_INSTANCE_HTTP_LISTEN, value: "0.0.0.0:8443" }
            - { name: ASHLAR_INSTANCE_CACHE_SIZE, value: "1G" }
            - { name: ASHLAR_INSTANCE_CREDENTIALS, value: "/ashlar/secrets/instance" }
            - { name: ASHLAR_INSTANCE_PASSWORD_FILE, value: "/ashlar/secrets/instance/password" }
            - { name: ASHLAR_INSTANCE_LOG_FORMAT, value: "json" }
          ports:
            - { name: grpc, containerPort: 7464 }
            - { name: https, containerPort: 8443 }
            - { name: sql, containerPort: 5432 }
          livenessProbe:
            httpGet: { path: /health/live, port: https, scheme: HTTPS }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /health/ready, port: https, scheme: HTTPS }
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: { cpu: "1", memory: 2Gi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /ashlar/secrets/instance, readOnly: true }
      volumes:
        - name: secrets
          secret: { secretName: instance, defaultMode: 0440 }
---
# For clients: any instance that is ready.
apiVersion: v1
kind: Service
metadata: { name: sql }
spec:
  selector: { app.kubernetes.io/component: instance }
  ports:
    - { name: sql, port: 5432 }
