# The full Rust image has the C and C++ compilers, make and perl that librdkafka and OpenSSL need.
FROM rust:1.95.0-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY runtime runtime
# The binary embeds files from these three.
COPY configs configs
COPY plugins plugins
COPY wit wit
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/src/target,sharing=locked \
    cargo build --release --locked && cp target/release/edgehost /usr/local/bin/

FROM debian:12.13-slim
# curl is for health checks.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /edgehost --no-create-home edgehost \
    && install -d -o edgehost -g edgehost /edgehost/data
COPY --from=build /usr/local/bin/edgehost /usr/local/bin/
# Laid out as the repository is, so the configs find ../data.
WORKDIR /edgehost
COPY --chown=10001:10001 configs configs
USER 10001:10001
VOLUME /edgehost/data
ENTRYPOINT ["edgehost"]
CMD ["--help"]
