# The storage nodes. One is ready only once its disks have caught up, so an update waits for that.
apiVersion: v1
kind: Service
metadata: { name: asm }
spec:
  clusterIP: None
  # Members must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/component: node }
  ports:
    - { name: grpc, port: 7400 }
    - { name: https, port: 8443 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: asm }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: node }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: asm }
spec:
  serviceName: asm
  replicas: 3
  ordinals: { start: 1 }
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/component: node }
  template:
    metadata:
      labels: { app.kubernetes.io/component: node }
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
                matchLabels: { app.kubernetes.io/component: node }
      containers:
        - name: node
          image: ashlar
          command: [asm-node]
          env:
            - name: ASHLAR_NODE_NAME
              valueFrom: { fieldRef: { fieldPath: "metadata.name" } }
            - { name: ASHLAR_NODE_LISTEN, value: "0.0.0.0:7400" }
            - { name: ASHLAR_NODE_HTTP_LISTEN, value: "0.0.0.0:8443" }
            - { name: ASHLAR_NODE_PEERS, value: "asm-1=asm-1.asm:7400,asm-2=asm-2.asm:7400,asm-3=asm-3.asm:7400" }
            - { name: ASHLAR_NODE_DIR, value: "/ashlar/data/raft" }
            - { name: ASHLAR_NODE_CREDENTIALS, value: "/ashlar/secrets/node" }
            - { name: ASHLAR_NODE_LOG_FORMAT, value: "json" }
          ports:
            - { name: grpc, containerPort: 7400 }
            - { name: https, containerPort: 8443 }
          livenessProbe:
            httpGet: { path: /health/live, port: https, scheme: HTTPS }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /health/ready, port: https, scheme: HTTPS }
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: { cpu: "1", memory: 512Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /ashlar/secrets/node, readOnly: true }
            - { name: data, mountPath: /ashlar/data }
      volumes:
        - name: secrets
          secret: { secretName: node, defaultMode: 0440 }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 24Gi }
