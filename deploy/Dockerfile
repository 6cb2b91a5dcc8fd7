# Build from the repository's root: docker build -f deploy/Dockerfile -t crashcase .
ARG RUST_IMAGE=rust:1.95-slim-bookworm
# Python's pip fetches uv, which installs each repository's packages for the sandbox.
ARG RUNTIME_IMAGE=python:3.12-slim-bookworm

FROM ${RUST_IMAGE} AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

# A release puts the programs that it has built already in this stage's place.
FROM scratch AS programs
ARG TARGETARCH
COPY --from=build /source/target/release/crashcase /${TARGETARCH}/crashcase

FROM ${RUNTIME_IMAGE}
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates git openssh-client \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home --home-dir /var/lib/crashcase crashcase
ARG TARGETARCH
COPY --from=programs /${TARGETARCH}/crashcase /usr/local/bin/crashcase

USER crashcase
WORKDIR /var/lib/crashcase
ENV CRASHCASE_DATA_DIR=/var/lib/crashcase CRASHCASE_LISTEN=0.0.0.0:8080
VOLUME /var/lib/crashcase
EXPOSE 8080
ENTRYPOINT ["crashcase"]
CMD ["serve"]
