# A whole CDN on one machine: three etcd members, every role, and two clusters. See docs/deploying.md.
#
#   docker compose up -d       builds the image in a Go container
#   deployments/compose-up     builds it with this machine's Go, and pulls nothing
#
# Every service but init and etcd takes --scale.

x-node: &node
  image: ${SPANCAST_IMAGE:-spancast}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 40s
  depends_on:
    init: {condition: service_completed_successfully}
  environment:
    SPANCAST_CERTS: /certs
    SPANCAST_DATA: /data
    SPANCAST_SHARED_DATA: "true"
    SPANCAST_LISTEN: 0.0.0.0
    SPANCAST_METRICS_PORT: "7200"
    SPANCAST_ETCD: etcd-1:2379,etcd-2:2379,etcd-3:2379
    SPANCAST_INITIAL_CLUSTER: etcd-1=https://etcd-1:2380,etcd-2=https://etcd-2:2380,etcd-3=https://etcd-3:2380
    SPANCAST_SESSION_TIMEOUT: ${SPANCAST_SESSION_TIMEOUT:-5m}
    # For commands that run in a manager's container.
    SPANCAST_API: https://localhost:7070
    SPANCAST_TOKEN_FILE: /certs/token
    SPANCAST_CA_FILE: /certs/ca.pem
  healthcheck:
    test: [CMD, /spancast, ready, "127.0.0.1:7200"]
    interval: 10s
    start_period: 60s

services:
  # Keeps the CA and the token, and renews each role's certificate whenever it runs.
  init:
    image: ${SPANCAST_IMAGE:-spancast}
    build: {context: ., dockerfile: deployments/image/Dockerfile}
    command: init --certs /data --split /roles --hosts iptv,manager,etcd-1,etcd-2,etcd-3
    network_mode: none
    volumes:
      - ca:/data
      - certs-alf:/roles/alf
      - certs-ccf:/roles/ccf
      - certs-cdf:/roles/cdf
      - certs-cdncf:/roles/cdncf
      - certs-cof:/roles/cof
      - certs-etcd:/roles/etcd
      - certs-iptv:/roles/iptv
      - certs-manager:/roles/manager

  etcd-1:
    <<: *node
    command: etcd --id etcd-1 --advertise etcd-1
    volumes: ["certs-etcd:/certs:ro", "etcd-1:/data"]

  etcd-2:
    <<: *node
    command: etcd --id etcd-2 --advertise etcd-2
    volumes: ["certs-etcd:/certs:ro", "etcd-2:/data"]

  etcd-3:
    <<: *node
    command: etcd --id etcd-3 --advertise etcd-3
    volumes: ["certs-etcd:/certs:ro", "etcd-3:/data"]

  # Each replica of these three takes a free port of its range.
  iptv:
    <<: *node
    command: iptv
    volumes: ["certs-iptv:/certs:ro"]
    ports: ["127.0.0.1:7080-7089:7080"]

  manager:
    <<: *node
    command: manager --open-by-default
    volumes: ["certs-manager:/certs:ro"]
    ports: ["127.0.0.1:7070-7079:7070"]

  cdncf:
    <<: *node
    command: cdncf
    volumes: ["certs-cdncf:/certs:ro"]
    ports: ["127.0.0.1:8080-8089:8080", "127.0.0.1:8554-8563:8554"]

  alf:
    <<: *node
    command: alf
    volumes: ["certs-alf:/certs:ro"]

  # A COF that stops first waits for the others to copy the masters that only it has.
  cof:
    <<: *node
    command: cof --drain-timeout 59m
    volumes: ["certs-cof:/certs:ro", "cof:/data"]
    stop_grace_period: 1h

  ccf:
    <<: *node
    command: ccf --cluster c1
    volumes: ["certs-ccf:/certs:ro"]

  cdf:
    <<: *node
    command: cdf --cluster c1
    volumes: ["certs-cdf:/certs:ro", "cdf:/data"]
    deploy: {replicas: 2}

  ccf2:
    <<: *node
    command: ccf --cluster c2
    volumes: ["certs-ccf:/certs:ro"]

  cdf2:
    <<: *node
    command: cdf --cluster c2
    volumes: ["certs-cdf:/certs:ro", "cdf2:/data"]
    deploy: {replicas: 2}

volumes:
  ca:
  certs-alf:
  certs-ccf:
  certs-cdf:
  certs-cdncf:
  certs-cof:
  certs-etcd:
  certs-iptv:
  certs-manager:
  etcd-1:
  etcd-2:
  etcd-3:
  cof:
  cdf:
  cdf2:
