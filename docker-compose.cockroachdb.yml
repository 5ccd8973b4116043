# CockroachDB in place of PostgreSQL: one node each, without TLS or passwords. It has never been run: read
# docs/cockroachdb.md, and CockroachDB's licence, first.
#
#   docker compose -f docker-compose.yml -f docker-compose.cockroachdb.yml up --build -d

x-database: &database
  image: cockroachdb/cockroach:latest-v25.4
  command: [start-single-node, --insecure]
  healthcheck:
    test: [CMD, cockroach, sql, --insecure, --execute, SELECT 1]

services:
  shop-db:
    <<: *database
    volumes: ["shop-cockroach:/cockroach/cockroach-data"]

  bank-db:
    <<: *database
    volumes: ["bank-cockroach:/cockroach/cockroach-data"]

  producer:
    environment:
      POSTACK_DATABASE_URL: postgres://root@shop-db:26257/defaultdb?sslmode=disable

  consumer:
    environment:
      POSTACK_DATABASE_URL: postgres://root@bank-db:26257/defaultdb?sslmode=disable

volumes:
  shop-cockroach:
  bank-cockroach:
