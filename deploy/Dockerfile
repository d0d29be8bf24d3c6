# scripts/image builds this, with a context that holds the program and the empty directories.
FROM scratch
LABEL org.opencontainers.image.title="optcommit" \
      org.opencontainers.image.source="https://github.com/optcommit/optcommit" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY files/ /
# A new Docker volume gets the owner of the directory that it is mounted on.
COPY --chown=65532:65532 mounts/ /
USER 65532:65532
ENV PATH=/bin OPTCOMMIT_METRICS=:7480
EXPOSE 7400/udp 7480/tcp
HEALTHCHECK --interval=5s --timeout=5s --start-period=1m CMD ["commitsrv", "health"]
ENTRYPOINT ["commitsrv"]
CMD ["serve"]
