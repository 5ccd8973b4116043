# `shop` posts to `bank`, which echoes. See docs/operations.md.
#
#   export POSTACK_TOKEN=$(openssl rand -hex 16) DATABASE_PASSWORD=$(openssl rand -hex 16)
#   docker compose up --build -d --scale producer=2 --scale consumer=2

x-instance: &instance
  build: .
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]
  # Docker picks the host port, so that the service can scale: `docker compose port producer 8080`.
  ports: ["127.0.0.1::8080"]
  healthcheck:
    test: [CMD, curl, --fail, --silent, --show-error, --noproxy, "*", "http://127.0.0.1:8080/readyz"]
    interval: 5s
    timeout: 3s
    start_period: 30s

x-settings: &settings
  POSTACK_NATS_URL: nats://broker:4222
  POSTACK_LISTEN: 0.0.0.0:8080
  POSTACK_TOKEN: ${POSTACK_TOKEN:?set it to the token for the HTTP API}
  POSTACK_LOG_FORMAT: json

x-database: &database
  image: postgres:17
  restart: unless-stopped
  healthcheck:
    # Over TCP, as the server that initialises a new volume listens only on a socket.
    test: [CMD, pg_isready, --host, 127.0.0.1]
    interval: 2s
    retries: 30

services:
  broker:
    image: nats:2.11-alpine
    restart: unless-stopped
    command: [--jetstream, --store_dir, /data, --http_port, "8222"]
    volumes: ["broker:/data"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
      interval: 2s
      retries: 30

  shop-db:
    <<: *database
    environment:
      POSTGRES_USER: shop
      POSTGRES_DB: shop
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?set it to letters and digits}
    volumes: ["shop-db:/var/lib/postgresql/data"]

  bank-db:
    <<: *database
    environment:
      POSTGRES_USER: bank
      POSTGRES_DB: bank
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
    volumes: ["bank-db:/var/lib/postgresql/data"]

  producer:
    <<: *instance
    command: [producer]
    environment:
      <<: *settings
      POSTACK_PARTICIPANT: shop
      POSTACK_DATABASE_URL: postgres://shop:${DATABASE_PASSWORD}@shop-db:5432/shop
    depends_on:
      broker: { condition: service_healthy }
      shop-db: { condition: service_healthy }

  consumer:
    <<: *instance
    command: [consumer, --handler, echo]
    environment:
      <<: *settings
      POSTACK_PARTICIPANT: bank
      POSTACK_DATABASE_URL: postgres://bank:${DATABASE_PASSWORD}@bank-db:5432/bank
    depends_on:
      broker: { condition: service_healthy }
      bank-db: { condition: service_healthy }

volumes:
  broker:
  shop-db:
  bank-db:
