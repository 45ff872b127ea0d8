# Creates the disk group once. The first instance to see it creates the database.
apiVersion: batch/v1
kind: Job
metadata: { name: init }
spec:
  # So that applying again, with another image too, makes it anew.
  ttlSecondsAfterFinished: 60
  template:
    spec:
      restartPolicy: OnFailure
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: admin
          image: ashlar
          command: [cluster-admin, group, create, DATA, --if-missing, --wait, --size=20G]
          args:
            - --disk=asm-1:/ashlar/data/disk1
            - --disk=asm-2:/ashlar/data/disk1
            - --disk=asm-3:/ashlar/data/disk1
          env:
            - { name: ASHLAR_CONFIG, value: /etc/ashlar/admin.toml }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /ashlar/secrets/administrator, readOnly: true }
            - { name: config, mountPath: /etc/ashlar, readOnly: true }
      volumes:
        - name: secrets
          secret: { secretName: administrator, defaultMode: 0440 }
        - name: config
          configMap: { name: admin }
---
# A place to run cluster-admin: kubectl exec -it deploy/admin -- cluster-admin status
# Its own log has the cluster's state every ten minutes.
apiVersion: apps/v1
kind: Deployment
metadata: { name: admin }
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: admin }
  template:
    metadata:
      labels: { app.kubernetes.io/component: admin }
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: admin
          image: ashlar
          command: [cluster-admin, top, --interval=10m, --count=1000000]
          env:
            - { name: ASHLAR_CONFIG, value: /etc/ashlar/admin.toml }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /ashlar/secrets/administrator, readOnly: true }
            - { name: config, mountPath: /etc/ashlar, readOnly: true }
      volumes:
        - name: secrets
          secret: { secretName: administrator, defaultMode: 0440 }
        - name: config
          configMap: { name: admin }
