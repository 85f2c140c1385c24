#!/bin/sh
# Mosquitto reads passwords only from a file of hashes, so each start writes one.
set -eu
umask 077
: >/mosquitto/data/passwords
mosquitto_passwd -b /mosquitto/data/passwords edgehost "$MQTT_PASSWORD"
exec mosquitto -c /mosquitto/config/mosquitto.conf
