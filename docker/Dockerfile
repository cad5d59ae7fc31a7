# `make image` builds a static binary into the context first, so nothing is pulled.
FROM scratch
COPY linsbft LICENSE NOTICE /
# A new volume takes its owner from the directory under it.
COPY --chown=65532:65532 empty /data
COPY --chown=65532:65532 empty /homes/node0
COPY --chown=65532:65532 empty /homes/node1
COPY --chown=65532:65532 empty /homes/node2
COPY --chown=65532:65532 empty /homes/node3
COPY --chown=65532:65532 empty /homes/node4
COPY --chown=65532:65532 empty /tmp
USER 65532:65532
ENV CMTHOME=/data
# Peers, CometBFT RPC, metrics and Ethereum JSON-RPC.
EXPOSE 26656 26657 26660 8545
ENTRYPOINT ["/linsbft"]
CMD ["start"]
