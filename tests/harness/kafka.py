"""Apache Kafka in KRaft mode, from the jars that scripts/fetch-kafka puts in the cache.

Most tests take the `kafka` fixture, which is one broker that all of them share. A test that stops
its broker, or uses the topic names of a shipped config, takes `own_kafka`. One that needs other
settings starts a `Kafka` or a `Cluster` itself.
"""

import fcntl
import re
import signal
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from confluent_kafka import KafkaException
from cryptography.hazmat.primitives import serialization

from . import CACHE, ROOT, free_port
from .kafka_client import KafkaClient
from .servers import Server

VERSION = re.search(r"image: apache/kafka:(\S+)", (ROOT / "docker-compose.yml").read_text())[1]
HOME = CACHE / "kafka" / VERSION
CLUSTER_ID = "ZWRnZWhvc3QtZm9yLXRlcw"

# These start the JVM quickly and keep it cheap, at the cost of its top speed.
LIGHT_JVM = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData")

SETTINGS = {
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "broker.heartbeat.interval.ms": 500,
    "num.network.threads": 2,
    "num.io.threads": 4,
    # Tests send records with old timestamps, so only a topic that asks for retention has it.
    "log.retention.ms": -1,
    # Retention and compaction act within a second, where they would take minutes.
    "log.initial.task.delay.ms": 0,
    "log.retention.check.interval.ms": 1000,
    "log.cleaner.backoff.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 4 << 20,
}


def java(main_class, *args, options=LIGHT_JVM):
    """The command that runs one of Kafka's classes, as the scripts in its bin/ folder do."""
    assert (HOME / "libs").is_dir(), f"Apache Kafka {VERSION} is missing: run scripts/setup"
    logging = ["-Dorg.slf4j.simpleLogger.showDateTime=true"]
    return ["java", *options, *logging, "-cp", f"{HOME}/libs/*", main_class, *map(str, args)]


def class_archive():
    """The JVM's option to load a broker's classes ready-made. The first caller on a machine records them."""
    archive = HOME / "broker.jsa"
    HOME.mkdir(parents=True, exist_ok=True)
    with open(HOME / "broker.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not archive.exists():
            with tempfile.TemporaryDirectory(dir=HOME) as folder:
                recorded = Path(folder) / archive.name
                with Kafka(Path(folder), jvm=(*LIGHT_JVM, f"-XX:ArchiveClassesAtExit={recorded}")) as broker:
                    topic = broker.start().topic()
                    broker.produce(topic, ["a record"])
                    broker.group_offsets("a-group", topic)
                    broker.stop()
                recorded.rename(archive)
    return f"-XX:SharedArchiveFile={archive}"


class Kafka(Server, KafkaClient):
    """One node, which is both broker and controller. Its data outlives `stop` and `kill`."""

    def __init__(self, folder, settings=None, node_id=1, jvm=None):
        """`settings` are laid over the broker's, and may be changed between starts."""
        Server.__init__(self, folder)
        KafkaClient.__init__(self, self.address)
        self.node_id = node_id
        self.jvm = jvm or (*LIGHT_JVM, class_archive())
        self.cluster_id = CLUSTER_ID
        self.format_flags = []
        controller = f"127.0.0.1:{free_port()}"
        self.voter = f"{node_id}@{controller}"
        self.settings = {
            **SETTINGS,
            **replication_of_internal_topics(1),
            "node.id": node_id,
            "process.roles": "broker,controller",
            "controller.quorum.voters": self.voter,
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAINTEXT",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "log.dirs": self.folder / "data",
            **(settings or {}),
        }

    def add_listener(self, name, protocol="PLAINTEXT"):
        """Returns the new listener's address. Call it before `start`."""
        address = f"127.0.0.1:{free_port()}"
        self.settings["listeners"] += f",{name}://{address}"
        self.settings["listener.security.protocol.map"] += f",{name}:{protocol}"
        return address

    def command(self):
        properties = self.folder / "server.properties"
        properties.write_text("".join(f"{key}={value}\n" for key, value in self.settings.items()))
        if not Path(self.settings["log.dirs"], "meta.properties").exists():
            self._format(properties)
        return java("kafka.Kafka", properties, options=self.jvm)

    def _format(self, properties):
        flags = ["--cluster-id", self.cluster_id, "--config", properties, *self.format_flags]
        options = [option for option in self.jvm if "ArchiveClassesAtExit" not in option]
        command = java("kafka.tools.StorageTool", "format", *flags, options=options)
        done = subprocess.run(command, capture_output=True, text=True, timeout=150)
        assert done.returncode == 0, done.stdout + done.stderr

    def is_ready(self):
        try:
            return self.node_id in self.admin().list_topics(timeout=2).brokers
        except KafkaException:
            return False

    def stop(self):
        """A clean shutdown, which hands this node's partitions to the others."""
        self._end(signal.SIGTERM)

    def kill(self):
        self._end(signal.SIGKILL)

    def _end(self, how):
        self.close_admin()
        if self.process:
            self.process.send_signal(how)
            self.process.wait(150)
            self.process = None

    def __exit__(self, *_):
        self.kill()


def replication_of_internal_topics(copies):
    return {
        "offsets.topic.replication.factor": copies,
        "transaction.state.log.replication.factor": copies,
    }


class SecureKafka(Kafka):
    """A broker with four listeners. `address` is the plain one, for the test's own clients.

    `tls_address` takes TLS, `mutual_tls_address` also wants a client's certificate, and
    `sasl_address` takes TLS with a login by PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512.
    """

    username = "edge"
    password = "right-word"

    def __init__(self, folder, pki, settings=None):
        super().__init__(folder)
        self.tls_address = self.add_listener("TLS", "SSL")
        self.mutual_tls_address = self.add_listener("MUTUAL", "SSL")
        self.sasl_address = self.add_listener("LOGIN", "SASL_SSL")
        keystore = self.folder / "keystore.pem"
        keystore.write_bytes(as_pkcs8(pki.server_key) + Path(pki.server_cert).read_bytes())
        modules = "org.apache.kafka.common.security"
        self.settings |= {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": pki.ca,
            "listener.name.mutual.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.login.plain.sasl.jaas.config": (
                f'{modules}.plain.PlainLoginModule required user_{self.username}="{self.password}";'
            ),
        }
        for mechanism in ("SCRAM-SHA-256", "SCRAM-SHA-512"):
            key = f"listener.name.login.{mechanism.lower()}.sasl.jaas.config"
            self.settings[key] = f"{modules}.scram.ScramLoginModule required;"
            self.format_flags += [
                "--add-scram",
                f"{mechanism}=[name={self.username},password={self.password}]",
            ]
        self.settings |= settings or {}


def as_pkcs8(key_path):
    """Kafka reads a PEM key in this form only."""
    key = serialization.load_pem_private_key(Path(key_path).read_bytes(), None)
    pkcs8 = serialization.PrivateFormat.PKCS8
    return key.private_bytes(serialization.Encoding.PEM, pkcs8, serialization.NoEncryption())


class Cluster(KafkaClient):
    """Three nodes, in `nodes` by their ids 1 to 3. It goes on while any one of them is down."""

    replicas = 3

    def __init__(self, folder, settings=None):
        settings = {**replication_of_internal_topics(3), **(settings or {})}
        self.nodes = {id: Kafka(folder / f"node-{id}", settings, node_id=id) for id in (1, 2, 3)}
        super().__init__(",".join(node.address for node in self.nodes.values()))
        voters = ",".join(node.voter for node in self.nodes.values())
        for node in self.nodes.values():
            node.settings["controller.quorum.voters"] = voters

    def start(self):
        """The nodes start together, as none is ready before a majority is up."""
        with ThreadPoolExecutor(len(self.nodes)) as pool:
            list(pool.map(Kafka.start, self.nodes.values()))
        return self

    def leader(self, topic, partition=0):
        """The node that leads the partition, or None."""
        return self.nodes.get(self.partitions(topic)[partition].leader)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close_admin()
        for node in self.nodes.values():
            node.kill()
