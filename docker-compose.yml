# The city's whole system on one machine. See docs/compose.md.
#
#   devices ─► mosquitto ─► gateway ─► kafka ─► workers ─► seaweedfs (the lake)
#                              └─► postgres ─► grafana

x-edgehost: &edgehost
  build: .
  cap_drop: [ALL]
  stop_grace_period: 15s # it delivers for up to 9 s after SIGTERM

x-s3-keys: &s3-keys
  AWS_ACCESS_KEY_ID: edgehost
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?set it in .env}

x-s3: &s3
  AWS_ENDPOINT_URL: http://seaweedfs:8333
  AWS_REGION: us-east-1

# The password is kept out of the URL, where it would need percent-encoding.
x-database: &database
  DATABASE_URL: postgres://edgehost@postgres:5432/edgehost
  DATABASE_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}

x-checks: &checks
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 2m

x-ready: &ready
  <<: *checks
  test: [CMD, curl, -fsS, --noproxy, "*", "http://127.0.0.1:8080/readyz"]

services:
  # Windows and alerts need all of a stream in one place, so there is one of these.
  gateway:
    <<: *edgehost
    restart: unless-stopped
    command: >-
      --config configs/city.toml --config configs/stack.toml
      --config configs/city-postgres.toml --config configs/compose-gateway.toml
      ${GATEWAY_FLAGS:-}
    environment:
      <<: *database
      HTTP_LISTEN: 0.0.0.0:8080
      HTTP_TOKEN: ${HTTP_TOKEN:?set it in .env}
      KAFKA_BROKERS: kafka:19092
      MQTT_URL: mqtt://mosquitto:1883
      MQTT_USERNAME: edgehost
      MQTT_PASSWORD: ${MQTT_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./configs:/edgehost/configs:ro
      - gateway:/edgehost/data
    healthcheck: *ready
    depends_on:
      mosquitto: { condition: service_healthy }
      postgres: { condition: service_healthy }
      topics: { condition: service_completed_successfully }

  # To scale, it has no port, host name or named volume: Docker gives each its own.
  worker:
    <<: *edgehost
    restart: unless-stopped
    command: --config configs/worker.toml
    environment:
      <<: [*s3, *s3-keys]
      HTTP_LISTEN: 127.0.0.1:8080
      KAFKA_BROKERS: kafka:19092
      LAKE_URL: s3://datalake/city
    volumes:
      - ./configs:/edgehost/configs:ro
      - /edgehost/data
    healthcheck: *ready
    depends_on:
      seaweedfs: { condition: service_healthy }
      topics: { condition: service_completed_successfully }

  # docker compose run --rm taxi STREAM FILE…
  taxi:
    <<: *edgehost
    profiles: [tools]
    hostname: taxi
    entrypoint: >-
      edgehost load --config configs/taxi.toml
      --config configs/taxi-postgres.toml --config configs/compose-taxi.toml
    environment:
      <<: [*s3, *s3-keys, *database]
      LAKE_URL: s3://datalake/taxi
    volumes:
      - ./configs:/edgehost/configs:ro
      - ./examples/taxi:/edgehost/examples/taxi:ro
      - taxi:/edgehost/data
    depends_on:
      postgres: { condition: service_healthy }
      seaweedfs: { condition: service_healthy }

  mosquitto:
    image: eclipse-mosquitto:2.0.22
    restart: unless-stopped
    user: mosquitto
    command: sh /mosquitto/config/start.sh
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./deploy/mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data
    healthcheck:
      <<: *checks
      test: [CMD-SHELL, 'mosquitto_sub -h 127.0.0.1 -p 1883 -u edgehost -P "$$MQTT_PASSWORD" -t health -E']

  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    environment:
      CLUSTER_ID: ZWRnZWhvc3QtY29tcG9zZQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:19093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # These default to more brokers than one.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    ports: ["127.0.0.1:9092:9092"]
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      <<: *checks
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      timeout: 30s # it starts a JVM

  topics:
    image: apache/kafka:4.3.1
    command:
      - sh
      - -ec
      - |
        for topic in traffic-raw pollution-raw city-alerts; do
          /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 \
            --create --if-not-exists --topic "$$topic" --partitions 6 --replication-factor 1
        done
    depends_on:
      kafka: { condition: service_healthy }

  seaweedfs:
    image: chrislusf/seaweedfs:4.48
    restart: unless-stopped
    command: >-
      mini -dir=/data -bucket=datalake -ip=127.0.0.1 -ip.bind=0.0.0.0 -s3.port=8333
      -master.telemetry=false -admin.ui=false -webdav=false -s3.port.iceberg=0 -s3.port.lance=0
    environment: *s3-keys
    ports: ["127.0.0.1:8333:8333"]
    volumes:
      - seaweedfs:/data
    healthcheck:
      <<: *checks
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz"]

  postgres:
    image: postgres:15.18-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_DB: edgehost
      POSTGRES_USER: edgehost
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      POSTGRES_GRAFANA_PASSWORD: ${POSTGRES_GRAFANA_PASSWORD:?set it in .env}
    shm_size: 256m # for parallel queries over fact_trip
    ports: ["127.0.0.1:5432:5432"]
    volumes:
      - ./deploy/postgres:/docker-entrypoint-initdb.d:ro
      - postgres:/var/lib/postgresql/data
    healthcheck:
      <<: *checks
      # Over TCP: while the image sets the database up, it answers only on its socket.
      test: [CMD-SHELL, pg_isready -h 127.0.0.1 -p 5432 -U edgehost]

  grafana:
    image: grafana/grafana:12.4.11
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/city.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      POSTGRES_GRAFANA_PASSWORD: ${POSTGRES_GRAFANA_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/edgehost.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/edgehost.yml:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      <<: *checks
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
    depends_on:
      postgres: { condition: service_healthy }

volumes:
  gateway:
  grafana:
  kafka:
  mosquitto:
  postgres:
  seaweedfs:
  taxi:
