# Builds from source. Run it from the top of the repository:
#   docker build -f deploy/Dockerfile -t ashlar .
ARG BUILDER=rust:1.95-bookworm

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && deploy/assemble target/release/cluster-admin /image

# deploy/image reuses this stage, for a program that is built already.
FROM scratch
COPY --from=build /image/system /
COPY --from=build --chown=65532:65532 /image/ashlar /ashlar
USER 65532:65532
ENV PATH=/bin
WORKDIR /ashlar
CMD ["cluster-admin", "--help"]
