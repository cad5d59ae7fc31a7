# Five EVM validators for development. The funded accounts' keys are public.
# The chain is kept in the volumes; `docker compose -f docker/compose.yaml down -v` removes it.
name: linsbft

x-validator: &validator
  image: linsbft
  pull_policy: never
  command: [start, --rpc.laddr=tcp://0.0.0.0:26657, --evm.rpc-address=0.0.0.0:8545]
  depends_on:
    init: { condition: service_completed_successfully }
  healthcheck:
    # It fails if the node does not answer, does not vote, or cannot reach a quorum.
    test: [CMD, /linsbft, doctor, --running]
    interval: 10s
    timeout: 15s
    start_period: 30s
  restart: on-failure
  stop_grace_period: 20s

services:
  init:
    image: linsbft
    pull_policy: never
    network_mode: none
    command: [testnet, --v=5, --mode=pipelined, --app=evm, --o=/homes, --starting-ip-address=192.168.77.10, --keep]
    volumes:
      - node0:/homes/node0
      - node1:/homes/node1
      - node2:/homes/node2
      - node3:/homes/node3
      - node4:/homes/node4

  node0:
    <<: *validator
    volumes: ["node0:/data"]
    networks: { validators: { ipv4_address: 192.168.77.10 } }
    ports: ["127.0.0.1:26657:26657", "127.0.0.1:8545:8545"]

  node1:
    <<: *validator
    volumes: ["node1:/data"]
    networks: { validators: { ipv4_address: 192.168.77.11 } }
    ports: ["127.0.0.1:26667:26657", "127.0.0.1:8555:8545"]

  node2:
    <<: *validator
    volumes: ["node2:/data"]
    networks: { validators: { ipv4_address: 192.168.77.12 } }
    ports: ["127.0.0.1:26677:26657", "127.0.0.1:8565:8545"]

  node3:
    <<: *validator
    volumes: ["node3:/data"]
    networks: { validators: { ipv4_address: 192.168.77.13 } }
    ports: ["127.0.0.1:26687:26657", "127.0.0.1:8575:8545"]

  node4:
    <<: *validator
    volumes: ["node4:/data"]
    networks: { validators: { ipv4_address: 192.168.77.14 } }
    ports: ["127.0.0.1:26697:26657", "127.0.0.1:8585:8545"]

networks:
  validators:
    ipam: { config: [{ subnet: 192.168.77.0/24 }] }

volumes: { node0: {}, node1: {}, node2: {}, node3: {}, node4: {} }
