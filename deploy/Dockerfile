# From the repository's root: docker build -f deploy/Dockerfile -t tallyhouse .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && deploy/rootfs target/release/tallyhouse /rootfs && mkdir /empty

# deploy/image builds this stage alone, from a binary that exists already.
FROM scratch
COPY --from=build rootfs/ /
COPY --from=build --chown=65532:65532 empty/ /data/
USER 65532:65532
# The volume is the only place to write, so temporary files go there too.
ENV PATH=/usr/bin TMPDIR=/data TALLYHOUSE_DATA_DIR=/data TALLYHOUSE_LISTEN=0.0.0.0
VOLUME /data
EXPOSE 8123 9000 9100 9200
ENTRYPOINT ["tallyhouse"]
CMD ["server"]
