# Three storage nodes and two instances, with mutual TLS and generated passwords.
# docs/deployment.md says how to use it.
version: "3.9"

x-common: &common
  image: ${ASHLAR_IMAGE:-ashlar}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The name of a stopped member must fail at once, and never be looked up outside.
  dns: [127.0.0.1]
  dns_search: [.]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-needs-secrets: &needs-secrets
  certs: { condition: service_completed_successfully }

x-health: &health
  interval: 5s
  timeout: 5s
  retries: 2
  start_period: 60s

x-node: &node
  <<: *common
  command: [asm-node]
  depends_on: *needs-secrets
  restart: unless-stopped
  healthcheck:
    <<: *health
    test: [CMD, asm-node, --probe]

x-node-settings: &node-settings
  ASHLAR_NODE_LISTEN: 0.0.0.0:7400
  ASHLAR_NODE_HTTP_LISTEN: 0.0.0.0:8443
  ASHLAR_NODE_PEERS: asm1=asm1:7400,asm2=asm2:7400,asm3=asm3:7400
  ASHLAR_NODE_DIR: /ashlar/data/raft
  ASHLAR_NODE_CREDENTIALS: /ashlar/secrets/node

x-instance: &instance
  <<: *common
  command: [db-instance]
  # So that instances stop first, while they can still write.
  depends_on:
    <<: *needs-secrets
    asm1: { condition: service_started }
    asm2: { condition: service_started }
    asm3: { condition: service_started }
  restart: unless-stopped
  stop_grace_period: 30s
  volumes: ["instance-secrets:/ashlar/secrets/instance:ro"]
  healthcheck:
    <<: *health
    test: [CMD, db-instance, --probe]

x-instance-settings: &instance-settings
  ASHLAR_INSTANCE_DATABASE: ashlar
  ASHLAR_INSTANCE_NODES: asm1:7400,asm2:7400,asm3:7400
  ASHLAR_INSTANCE_LISTEN: 0.0.0.0:7464
  ASHLAR_INSTANCE_SQL_LISTEN: 0.0.0.0:5432
  ASHLAR_INSTANCE_HTTP_LISTEN: 0.0.0.0:8443
  ASHLAR_INSTANCE_CACHE_SIZE: ${ASHLAR_CACHE_SIZE:-512M}
  ASHLAR_INSTANCE_CREDENTIALS: /ashlar/secrets/instance
  ASHLAR_INSTANCE_PASSWORD_FILE: /ashlar/secrets/instance/password

x-administrator: &administrator
  <<: *common
  entrypoint: [cluster-admin]
  environment: { ASHLAR_CONFIG: /etc/admin.toml }
  volumes:
    - administrator-secrets:/ashlar/secrets/administrator:ro
    - ./admin.toml:/etc/admin.toml:ro

services:
  # Makes the secrets once, and renews certificates in their last 30 days.
  certs:
    <<: *common
    build: { context: .., dockerfile: deploy/Dockerfile }
    entrypoint: [cluster-admin, certs]
    command: [create, /ashlar/secrets, "--host=asm1,asm2,asm3,db1,db2,${ASHLAR_HOST:-localhost}"]
    volumes:
      - authority-secrets:/ashlar/secrets/authority
      - node-secrets:/ashlar/secrets/node
      - instance-secrets:/ashlar/secrets/instance
      - administrator-secrets:/ashlar/secrets/administrator

  asm1:
    <<: *node
    environment: { <<: *node-settings, ASHLAR_NODE_NAME: asm1 }
    volumes: ["asm1:/ashlar/data", "node-secrets:/ashlar/secrets/node:ro"]
    ports: ["${ASHLAR_BIND:-127.0.0.1}:${ASHLAR_ASM1_PORT:-8441}:8443"]

  asm2:
    <<: *node
    environment: { <<: *node-settings, ASHLAR_NODE_NAME: asm2 }
    volumes: ["asm2:/ashlar/data", "node-secrets:/ashlar/secrets/node:ro"]
    ports: ["${ASHLAR_BIND:-127.0.0.1}:${ASHLAR_ASM2_PORT:-8442}:8443"]

  asm3:
    <<: *node
    environment: { <<: *node-settings, ASHLAR_NODE_NAME: asm3 }
    volumes: ["asm3:/ashlar/data", "node-secrets:/ashlar/secrets/node:ro"]
    ports: ["${ASHLAR_BIND:-127.0.0.1}:${ASHLAR_ASM3_PORT:-8443}:8443"]

  db1:
    <<: *instance
    environment: { <<: *instance-settings, ASHLAR_INSTANCE_INSTANCE: "1", ASHLAR_INSTANCE_ADVERTISE: "db1:7464" }
    ports: ["${ASHLAR_BIND:-127.0.0.1}:${ASHLAR_DB1_PORT:-5441}:5432"]

  db2:
    <<: *instance
    environment: { <<: *instance-settings, ASHLAR_INSTANCE_INSTANCE: "2", ASHLAR_INSTANCE_ADVERTISE: "db2:7464" }
    ports: ["${ASHLAR_BIND:-127.0.0.1}:${ASHLAR_DB2_PORT:-5442}:5432"]

  # Creates the disk group once. The first instance to see it creates the database.
  init:
    <<: *administrator
    depends_on: *needs-secrets
    restart: on-failure:5
    command:
      - group
      - create
      - DATA
      - --if-missing
      - --wait
      - --size=${ASHLAR_DISK_SIZE:-4G}
      - --disk=asm1:/ashlar/data/disk1
      - --disk=asm2:/ashlar/data/disk1
      - --disk=asm3:/ashlar/data/disk1

  # docker compose run --rm admin status
  admin:
    <<: *administrator
    profiles: [tools]
    command: [status]

volumes:
  asm1:
  asm2:
  asm3:
  authority-secrets:
  node-secrets:
  instance-secrets:
  administrator-secrets:
