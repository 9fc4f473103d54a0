# Central and two vessels, each with its own RabbitMQ, linked by mutual TLS:
#   docker compose up --build
# A second fleet, whose Central is two machines on a three-node RabbitMQ cluster:
#   docker compose --profile cluster up --build vessel-3
# docs/drex.md shows how to reach them. Every port is published on loopback only.
name: fairlead

x-site: &site
  build: .
  init: true
  restart: unless-stopped
  command: [up]
  healthcheck:
    test: [CMD, node, /app/deploy/compose/healthy.mjs]
    interval: 10s
    timeout: 5s
    start_period: 30s

# For the site, and for commands run beside it with `docker compose exec`.
x-site-environment: &site-environment
  FAIRLEAD_ROOT: /site
  FAIRLEAD_HOST: 0.0.0.0
  FAIRLEAD_CA: /site/tls/ca.crt

x-setup: &setup
  build: .
  # New volumes belong to root. The script hands them to the user that the sites run as.
  user: root
  environment: { OWNER: "node:node" }
  entrypoint: [sh, /app/deploy/compose/setup.sh, /sites]
  network_mode: none
  healthcheck: { disable: true }

x-rabbitmq: &rabbitmq
  image: rabbitmq:4
  restart: unless-stopped
  environment: &rabbitmq-environment
    RABBITMQ_DEFAULT_USER: fairlead
    RABBITMQ_DEFAULT_PASS: ${RABBITMQ_PASSWORD:-fairlead}
  healthcheck:
    test: [CMD, gosu, rabbitmq, rabbitmq-diagnostics, -q, check_port_connectivity]
    interval: 10s
    timeout: 10s
    start_period: 60s

x-rabbitmq-node: &rabbitmq-node
  <<: *rabbitmq
  profiles: [cluster]
  environment:
    <<: *rabbitmq-environment
    RABBITMQ_ERLANG_COOKIE: ${RABBITMQ_COOKIE:-fairlead-example-cookie}

x-machine: &machine
  <<: *site
  profiles: [cluster]
  environment:
    <<: *site-environment
    FAIRLEAD_SITE: central
    FAIRLEAD_CLUSTER: "true"
    FAIRLEAD_RABBITMQ: >-
      amqp://fairlead:${RABBITMQ_PASSWORD:-fairlead}@rabbitmq-a:5672
      amqp://fairlead:${RABBITMQ_PASSWORD:-fairlead}@rabbitmq-b:5672
      amqp://fairlead:${RABBITMQ_PASSWORD:-fairlead}@rabbitmq-c:5672
  # A queue's replicas go on the nodes that are there when it is declared, so all three come first.
  depends_on:
    cluster-setup: { condition: service_completed_successfully }
    rabbitmq-a: { condition: service_healthy }
    rabbitmq-b: { condition: service_healthy }
    rabbitmq-c: { condition: service_healthy }

services:
  setup:
    <<: *setup
    command: [central, vessel-1, vessel-2]
    volumes: ["central:/sites/central", "vessel-1:/sites/vessel-1", "vessel-2:/sites/vessel-2"]

  central:
    <<: *site
    environment:
      <<: *site-environment
      FAIRLEAD_SITE: central
      FAIRLEAD_RABBITMQ: amqp://fairlead:${RABBITMQ_PASSWORD:-fairlead}@rabbitmq-central:5672
    volumes: ["central:/site"]
    ports: ["127.0.0.1:7400-7404:7400-7404"]
    depends_on: &after-setup
      setup: { condition: service_completed_successfully }

  vessel-1:
    <<: *site
    environment:
      <<: *site-environment
      FAIRLEAD_SITE: vessel:1
      FAIRLEAD_UPSTREAM: https://central:7403
      FAIRLEAD_RABBITMQ: amqp://fairlead:${RABBITMQ_PASSWORD:-fairlead}@rabbitmq-1:5672
    volumes: ["vessel-1:/site"]
    ports: ["127.0.0.1:7410-7414:7400-7404"]
    depends_on: *after-setup

  vessel-2:
    <<: *site
    environment:
      <<: *site-environment
      FAIRLEAD_SITE: vessel:2
      FAIRLEAD_UPSTREAM: https://central:7403
      FAIRLEAD_RABBITMQ: amqp://fairlead:${RABBITMQ_PASSWORD:-fairlead}@rabbitmq-2:5672
    volumes: ["vessel-2:/site"]
    ports: ["127.0.0.1:7420-7424:7400-7404"]
    depends_on: *after-setup

  # RabbitMQ names its data after its host, so each has a fixed one.
  rabbitmq-central:
    <<: *rabbitmq
    hostname: rabbitmq-central
    volumes: ["rabbitmq-central:/var/lib/rabbitmq"]
    ports: ["127.0.0.1:5672:5672"]

  rabbitmq-1:
    <<: *rabbitmq
    hostname: rabbitmq-1
    volumes: ["rabbitmq-1:/var/lib/rabbitmq"]
    ports: ["127.0.0.1:5673:5672"]

  rabbitmq-2:
    <<: *rabbitmq
    hostname: rabbitmq-2
    volumes: ["rabbitmq-2:/var/lib/rabbitmq"]
    ports: ["127.0.0.1:5674:5672"]

  cluster-setup:
    <<: *setup
    profiles: [cluster]
    command: [central-a, central-b, vessel-3]
    volumes:
      - central-a:/sites/central-a
      - cluster-config:/sites/central-a/config
      - central-b:/sites/central-b
      - vessel-3:/sites/vessel-3

  central-a:
    <<: *machine
    hostname: central-a
    volumes: ["central-a:/site", "cluster-config:/site/config"]
    ports: ["127.0.0.1:7500-7504:7400-7404"]

  central-b:
    <<: *machine
    hostname: central-b
    volumes: ["central-b:/site", "cluster-config:/site/config"]
    ports: ["127.0.0.1:7510-7514:7400-7404"]

  vessel-3:
    <<: *site
    profiles: [cluster]
    environment:
      <<: *site-environment
      FAIRLEAD_SITE: vessel:3
      FAIRLEAD_UPSTREAM: https://central-a:7403 https://central-b:7403
    volumes: ["vessel-3:/site"]
    ports: ["127.0.0.1:7520-7524:7400-7404"]
    depends_on: [central-a, central-b]

  rabbitmq-a:
    <<: *rabbitmq-node
    hostname: rabbitmq-a
    volumes:
      - rabbitmq-a:/var/lib/rabbitmq
      - ./deploy/compose/rabbitmq-cluster.conf:/etc/rabbitmq/conf.d/20-cluster.conf:ro
      - ./deploy/compose/rabbitmq-advanced.config:/etc/rabbitmq/advanced.config:ro
    ports: ["127.0.0.1:5682:5672"]

  rabbitmq-b:
    <<: *rabbitmq-node
    hostname: rabbitmq-b
    volumes:
      - rabbitmq-b:/var/lib/rabbitmq
      - ./deploy/compose/rabbitmq-cluster.conf:/etc/rabbitmq/conf.d/20-cluster.conf:ro
      - ./deploy/compose/rabbitmq-advanced.config:/etc/rabbitmq/advanced.config:ro
    ports: ["127.0.0.1:5683:5672"]

  rabbitmq-c:
    <<: *rabbitmq-node
    hostname: rabbitmq-c
    volumes:
      - rabbitmq-c:/var/lib/rabbitmq
      - ./deploy/compose/rabbitmq-cluster.conf:/etc/rabbitmq/conf.d/20-cluster.conf:ro
      - ./deploy/compose/rabbitmq-advanced.config:/etc/rabbitmq/advanced.config:ro
    ports: ["127.0.0.1:5684:5672"]

volumes:
  central:
  vessel-1:
  vessel-2:
  rabbitmq-central:
  rabbitmq-1:
  rabbitmq-2:
  central-a:
  central-b:
  cluster-config:
  vessel-3:
  rabbitmq-a:
  rabbitmq-b:
  rabbitmq-c:
