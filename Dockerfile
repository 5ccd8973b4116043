FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked -p postack-cli --features otlp

FROM debian:bookworm-slim
# curl is for health checks.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home postack
COPY --from=build /src/target/release/postack /usr/local/bin/postack
USER 10001:10001
ENTRYPOINT ["postack"]
CMD ["--help"]
