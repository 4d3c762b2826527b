#!/usr/bin/env bash
# Run one Apache Kafka node in the foreground, on loopback.
#
#   run.sh PORT [FOLDER [PROPERTY=VALUE ...]]
#
# Without FOLDER the log is fresh, and is deleted on exit. With it, a restart finds its data again.
# The controller listens on CONTROLLER_PORT, by default PORT + 1. The nodes of one cluster share a
# CLUSTER_ID, and are given their node.id and controller.quorum.voters as properties.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
port=${1:?usage: run.sh PORT [FOLDER [PROPERTY=VALUE ...]]}
controller=${CONTROLLER_PORT:-$((port + 1))}
for tool in java mvn; do
  command -v "$tool" >/dev/null || { echo "Kafka needs Java 17+ and Maven: $tool is missing" >&2; exit 2; }
done

classpath=$here/target/classpath
if [ ! "$classpath" -nt "$here/pom.xml" ] || [ ! -f "$(cut -d: -f1 "$classpath")" ]; then
  echo "Resolving Kafka with Maven" >&2
  mvn -B -q -f "$here/pom.xml" dependency:build-classpath -Dmdep.outputFile="$classpath.$$" >&2
  mv "$classpath.$$" "$classpath"
fi

folder=${2:-$(mktemp -d)}
mkdir -p "$folder"
{
  cat <<PROPERTIES
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:$controller
controller.listener.names=CONTROLLER
listeners=PLAINTEXT://127.0.0.1:$port,CONTROLLER://127.0.0.1:$controller
log.dirs=$folder/log
auto.create.topics.enable=false
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
offsets.topic.num.partitions=1
offsets.topic.replication.factor=1
share.coordinator.state.topic.min.isr=1
share.coordinator.state.topic.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor=1
PROPERTIES
  printf '%s\n' "${@:3}"
} >"$folder/server.properties"

java=(java -Xmx768m -XX:+UseSerialGC -Dorg.slf4j.simpleLogger.defaultLogLevel=warn -cp "$(cat "$classpath")")
if [ ! -f "$folder/log/meta.properties" ]; then
  cluster=${CLUSTER_ID:-A$(head -c 48 /dev/urandom | base64 | tr -dc 'A-Za-z0-9' | cut -c1-20)A}
  "${java[@]}" -XX:TieredStopAtLevel=1 kafka.tools.StorageTool format -t "$cluster" -c "$folder/server.properties" >/dev/null
fi

echo "Kafka is starting on 127.0.0.1:$port" >&2
if [ $# -gt 1 ]; then
  exec "${java[@]}" kafka.Kafka "$folder/server.properties"
fi
"${java[@]}" kafka.Kafka "$folder/server.properties" &
broker=$!
trap 'kill "$broker" 2>/dev/null || true; wait "$broker" || true; rm -rf "$folder"' EXIT
trap 'exit 0' INT TERM
wait "$broker"
