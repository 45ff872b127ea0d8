# First make the secrets here: cluster-admin certs create secrets --host sql,sql.ashlar.svc
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ashlar
resources: [namespace.yaml, nodes.yaml, instances.yaml, admin.yaml]

images:
  - { name: ashlar, newName: registry.example.com/ashlar, newTag: "0.1.0" }

# A renewed certificate then reaches running pods, which take it up with no restart.
generatorOptions: { disableNameSuffixHash: true }

configMapGenerator:
  - { name: admin, files: [admin.toml] }

secretGenerator:
  - name: node
    files: [secrets/node/ca.crt, secrets/node/tls.crt, secrets/node/tls.key, secrets/node/monitor-password]
  - name: instance
    files:
      - secrets/instance/ca.crt
      - secrets/instance/tls.crt
      - secrets/instance/tls.key
      - secrets/instance/monitor-password
      - secrets/instance/password
  - name: administrator
    files:
      - secrets/administrator/ca.crt
      - secrets/administrator/tls.crt
      - secrets/administrator/tls.key
      - secrets/administrator/monitor-password
      - secrets/administrator/password
