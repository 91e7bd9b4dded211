# Two shards of three replicas, and a coordinator on this machine's loopback. See docs/deployment.md.
x-process: &process
  image: ${TALLYHOUSE_IMAGE:-tallyhouse}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 30s
  environment:
    TALLYHOUSE_TOPOLOGY: shard-1-0:9200,shard-1-1:9200,shard-1-2:9200;shard-2-0:9200,shard-2-1:9200,shard-2-2:9200
    TALLYHOUSE_CLUSTER_SECRET: ${TALLYHOUSE_CLUSTER_SECRET:?set it to any long random text}

x-node: &node
  <<: *process
  command: [node, --http-port=8123]

services:
  coordinator:
    <<: *process
    # It has no users, so its ports are published on loopback only.
    command: [coordinator, --insecure]
    volumes: ["spill:/data"]
    ports:
      - 127.0.0.1:${TALLYHOUSE_HTTP_PORT:-8123}:8123
      - 127.0.0.1:${TALLYHOUSE_TCP_PORT:-9000}:9000
      - 127.0.0.1:${TALLYHOUSE_GRPC_PORT:-9100}:9100
  shard-1-0: { <<: *node, hostname: shard-1-0, volumes: ["shard-1-0:/data"] }
  shard-1-1: { <<: *node, hostname: shard-1-1, volumes: ["shard-1-1:/data"] }
  shard-1-2: { <<: *node, hostname: shard-1-2, volumes: ["shard-1-2:/data"] }
  shard-2-0: { <<: *node, hostname: shard-2-0, volumes: ["shard-2-0:/data"] }
  shard-2-1: { <<: *node, hostname: shard-2-1, volumes: ["shard-2-1:/data"] }
  shard-2-2: { <<: *node, hostname: shard-2-2, volumes: ["shard-2-2:/data"] }

volumes:
  spill:
  shard-1-0:
  shard-1-1:
  shard-1-2:
  shard-2-0:
  shard-2-1:
  shard-2-2:
