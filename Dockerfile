# Both must have the same release of glibc, or the second a later one.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUN_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src

# The dependencies alone, in a layer that no change to the source undoes. Cargo wants a file for
# each test, bench and example that the manifest names, so those entries go.
COPY Cargo.toml Cargo.lock ./
COPY crates/analysis/Cargo.toml crates/analysis/
COPY crates/formats/Cargo.toml crates/formats/
COPY crates/model/Cargo.toml crates/model/
COPY crates/numeric/Cargo.toml crates/numeric/
COPY crates/store/Cargo.toml crates/store/
COPY crates/support/Cargo.toml crates/support/
COPY crates/waterflood/Cargo.toml crates/waterflood/
RUN sed -E -i '/^\[\[(test|bench|example)\]\]/,/^$/d' Cargo.toml crates/*/Cargo.toml \
    && for package in . crates/*; do mkdir $package/src && touch $package/src/lib.rs; done \
    && echo 'fn main() {}' > src/main.rs \
    && cargo build --release --locked

COPY crates crates
COPY src src
RUN touch crates/*/src/lib.rs src/lib.rs src/main.rs && cargo build --release --locked

FROM ${RUN_IMAGE}
# For S3 and NATS over TLS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/assimilo /usr/local/bin/
# A new volume takes its owner from the directory that it covers.
RUN install -d -o 10001 -g 10001 -m 700 /data /secrets
USER 10001:10001
WORKDIR /data
VOLUME /data
ENV ASSIMILO_LISTEN=0.0.0.0:8080 ASSIMILO_DATA_DIR=/data ASSIMILO_MAKE_TOKEN=/data/token
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=10s --start-period=120s CMD ["assimilo", "health"]
ENTRYPOINT ["assimilo"]
CMD ["serve"]
