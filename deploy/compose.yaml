# Tailback with Mosquitto, Postgres and Grafana. Put the five secrets that are named below into .env
# beside this file, then: docker compose up --detach
# Ports open on loopback only. For senders on other machines, set MQTT_ADDRESS=0.0.0.0 in .env.
name: tailback

services:
  tailback:
    build: { context: .., dockerfile: deploy/Dockerfile }
    command:
      - run
      - /etc/tailback/${PLANT_FILE:-bottling.toml}
      - --broker=mqtt://mosquitto
      - --store=postgres://tailback@postgres/tailback
      - --listen=0.0.0.0:8642
    environment:
      TAILBACK_MQTT_USERNAME: tailback
      TAILBACK_MQTT_PASSWORD: ${MQTT_PASSWORD:?}
      TAILBACK_STORE_PASSWORD: ${STORE_PASSWORD:?}
      TAILBACK_HTTP_TOKEN: ${HTTP_TOKEN:?}
    # A folder, as an editor that replaces a file would not reach a container that has the file itself.
    volumes: ["${PLANT_FOLDER:-../config}:/etc/tailback:ro", "tailback:/var/lib/tailback"]
    ports: ["127.0.0.1:8642:8642"]
    depends_on: [mosquitto, postgres]
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s

  mosquitto:
    image: eclipse-mosquitto:2.0
    command:
      - sh
      - -ec
      - |
        cd /mosquitto/data
        rm -f users
        printf '%s\n' "$$MQTT_PASSWORD" "$$MQTT_PASSWORD" | mosquitto_passwd -c users tailback
        chown mosquitto:mosquitto . users
        printf 'listener 1883\npassword_file %s/users\npersistence_location %s/\n' "$$PWD" "$$PWD" |
          cat - /etc/tailback.conf >mosquitto.conf
        exec mosquitto -c mosquitto.conf
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?}
    volumes: ["./mosquitto.conf:/etc/tailback.conf:ro", "mosquitto:/mosquitto/data"]
    ports: ["${MQTT_ADDRESS:-127.0.0.1}:1883:1883"]
    restart: unless-stopped

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: tailback
      POSTGRES_PASSWORD: ${STORE_PASSWORD:?}
      READER_PASSWORD: ${READER_PASSWORD:?}
    volumes: ["./grafana/reader.sql:/docker-entrypoint-initdb.d/reader.sql:ro", "postgres:/var/lib/postgresql/data"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?}
      READER_PASSWORD: ${READER_PASSWORD:?}
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/tailback.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/tailback.yaml:ro
      - ./grafana/line.json:/etc/grafana/dashboards/line.json:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [postgres]
    restart: unless-stopped

volumes:
  tailback:
  mosquitto:
  postgres:
  grafana:
