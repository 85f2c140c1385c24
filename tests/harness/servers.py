"""Real servers as child processes: Mosquitto, PostgreSQL, SeaweedFS, and noida-db and Tansu for Kafka."""

import getpass
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

import boto3
import botocore.config
import botocore.exceptions
import psycopg
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from . import free_port, is_listening, wait_for
from .kafka_proxy import leave_group


def packaged_binary(name):
    """The server inside a package from PyPI, not the script that wraps it."""
    return next(
        path for path in Path(sys.prefix).rglob(name) if path.is_file() and path.stat().st_size > 1 << 20
    )


class Server:
    stop_signal = signal.SIGTERM
    port_offsets = (0,)

    def __init__(self, folder):
        self.folder = folder
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port(self.port_offsets)
        self.address = f"127.0.0.1:{self.port}"
        self.process = None

    def start(self):
        with open(self.folder / "server.log", "a") as log:
            self.process = subprocess.Popen(self.command(), cwd=self.folder, stdout=log, stderr=log)
        wait_for(self._is_up, f"{type(self).__name__} to start", 120)
        return self

    def _is_up(self):
        assert self.process.poll() is None, (self.folder / "server.log").read_text()
        return is_listening(self.port) and self.is_ready()

    def is_ready(self):
        return True

    def stop(self):
        if self.process:
            self.process.send_signal(self.stop_signal)
            self.process.wait(30)
            self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Mosquitto(Server):
    settings = ("allow_anonymous true",)

    def command(self):
        lines = [f"listener {self.port} 127.0.0.1", f"user {getpass.getuser()}", "max_queued_messages 0"]
        lines += ["persistence true", f"persistence_location {self.folder}/", *self.settings]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        return [shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", self.folder / "mosquitto.conf"]


class Postgres(Server):
    """It refuses to run as root, so its files are in a folder of their own that another user can reach."""

    stop_signal = signal.SIGINT
    password = "p@ss/w0rd"

    def __init__(self, folder, pki=None):
        """With `pki`, it takes only connections over TLS."""
        super().__init__(folder)
        self.home = Path(tempfile.mkdtemp(prefix="edgehost-postgres-"))
        self.url = f"postgres://tester:p%40ss%2Fw0rd@{self.address}/postgres"
        self.bin = Path(
            shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        ).parent
        self.as_owner, self.options = [], ["-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        (self.home / "password").write_text(self.password)
        (self.home / "hba").write_text(f"{'hostssl' if pki else 'host'} all all 127.0.0.1/32 scram-sha-256\n")
        self.options += [f"--hba_file={self.home}/hba"]
        if pki:
            for name in ("cert", "key"):
                Path(shutil.copy(getattr(pki, f"server_{name}"), self.home / name)).chmod(0o600)
                self.options += ["--ssl=on", f"--ssl_{name}_file={self.home / name}"]
        if os.geteuid() == 0:
            self.as_owner = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
            for path in [self.home, *self.home.iterdir()]:
                shutil.chown(path, "postgres")
        init = ["-D", "data", "-U", "tester", "--pwfile=password", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run(
            [*self.as_owner, self.bin / "initdb", *init], cwd=self.home, check=True, capture_output=True
        )

    def command(self):
        return [*self.as_owner, self.bin / "postgres", "-D", self.home / "data", *self.options]

    def is_ready(self):
        try:
            return self.sql("select 1") == [(1,)]
        except psycopg.OperationalError:
            return False

    def sql(self, query, *values):
        """The rows of the query, if it gives any."""
        with psycopg.connect(self.url, autocommit=True, options="-c timezone=UTC") as db:
            cursor = db.execute(query, values or None)
            return cursor.fetchall() if cursor.description else None

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.home)


class Kafka(Server):
    def command(self):
        options = ["--only", "kafka", "--host", "127.0.0.1", "--kafka-port", str(self.port)]
        return [packaged_binary("noida-db"), "start", *options, "--data-dir", self.folder]

    def create(self, *topics, partitions=1, config=None):
        new = [NewTopic(name, partitions, 1, config=config or {}) for name in topics]
        for made in self.admin().create_topics(new).values():
            # A sink that is already running may have made it.
            error = made.exception(30)
            assert not error or error.args[0].code() == KafkaError.TOPIC_ALREADY_EXISTS, error

    def topic(self, partitions=1):
        name = f"t{uuid.uuid4().hex}"
        self.create(name, partitions=partitions)
        return name

    def admin(self):
        """It must outlive the answers to its calls."""
        self._admin = AdminClient({"bootstrap.servers": self.address})
        return self._admin

    def produce(self, topic, records, **settings):
        """Each is a value, or a dict of `produce`'s arguments."""
        producer, errors = Producer({"bootstrap.servers": self.address, **settings}), []
        for record in records:
            record = record if isinstance(record, dict) else {"value": record}
            producer.produce(topic, on_delivery=lambda error, _: errors.append(error), **record)
        assert producer.flush(60) == 0 and not any(errors), errors

    def expire(self, group, client_id):
        """noida-db keeps a silent member for ever, so this does what its session timeout should."""
        members = self.admin().describe_consumer_groups([group])[group].result(30).members
        (member,) = (it.member_id for it in members if client_id in it.client_id + it.member_id)
        leave_group(self, group, member)

    def group_offsets(self, group, topic, partitions=1):
        consumer = Consumer({"bootstrap.servers": self.address, "group.id": group})
        offsets = consumer.committed([TopicPartition(topic, number) for number in range(partitions)], 30)
        consumer.close()
        return [it.offset for it in offsets]

    def read(self, topic):
        """All that the topic holds now."""
        consumer = Consumer(
            {"bootstrap.servers": self.address, "group.id": "tests", "enable.partition.eof": True}
        )
        partitions = consumer.list_topics(topic, 30).topics[topic].partitions
        consumer.assign([TopicPartition(topic, number, 0) for number in partitions])
        messages, ended = [], set()

        def read_more():
            for message in consumer.consume(20000, 0.2):
                if not message.error():
                    messages.append(message)
                elif message.error().name() == "_PARTITION_EOF":
                    ended.add(message.partition())
                else:
                    raise KafkaException(message.error())
            return ended == set(partitions)

        wait_for(read_more, f"the end of {topic}")
        consumer.close()
        return messages


class Tansu(Kafka):
    """It keeps nothing across a restart, and reports end offsets that are too low."""

    stop_signal = signal.SIGKILL

    def command(self):
        urls = [
            "--listener-url",
            f"tcp://{self.address}",
            "--advertised-listener-url",
            f"tcp://{self.address}",
        ]
        return [packaged_binary("tansu"), "broker", "--storage-engine", "memory://tansu/", *urls]

    def expire(self, group, client_id):
        """Its own session timeout does."""


def weed(command, *flags):
    """SeaweedFS's command line, less the newer flags that this build lacks, as conda-forge's does."""
    shown = subprocess.run(["weed", command, "-h"], capture_output=True, text=True, timeout=60)
    known = (shown.stdout + shown.stderr).splitlines()
    newer = ("-bucket", "-s3.port.lance")
    lacking = [name for name in newer if not any(line.startswith(f"  {name} ") for line in known)]
    return ["weed", command, *(flag for flag in flags if flag.split("=")[0] not in lacking)]


def s3_client(url, key, secret, **options):
    return boto3.client(
        "s3",
        endpoint_url=url,
        aws_access_key_id=key,
        aws_secret_access_key=secret,
        region_name="us-east-1",
        **options,
    )


def bucket_takes_writes(address, key, secret, bucket):
    """Makes the bucket if the server has none."""
    once = botocore.config.Config(retries={"total_max_attempts": 1})
    client = s3_client(f"http://{address}", key, secret, config=once)
    try:
        if not client.list_buckets()["Buckets"]:
            client.create_bucket(Bucket=bucket)
        client.put_object(Bucket=bucket, Key="ready", Body=b"ready")
    except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError):
        return False
    return True


class S3(Server):
    stop_signal = signal.SIGKILL
    port_offsets = (0, 1, 2, 3, 10000, 10001, 10002, 10003)
    key, secret, bucket = "edgehost", "edgehost-secret", "datalake"

    def command(self):
        credentials = [{"accessKey": self.key, "secretKey": self.secret}]
        identity = {
            "name": "tests",
            "actions": ["Admin", "Read", "List", "Write"],
            "credentials": credentials,
        }
        (self.folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        flags = f"""
            -ip=127.0.0.1 -ip.bind=127.0.0.1 -dir=. -filer -s3 -s3.config=s3.json
            -master.telemetry=false -master.peers=none -master.electionTimeout=1s
            -master.volumeSizeLimitMB=256 -volume.max=200 -volume.preStopSeconds=0
            -s3.port.iceberg=0 -s3.port.lance=0 -s3.port={self.port}
            -master.port={self.port + 1} -volume.port={self.port + 2} -filer.port={self.port + 3}"""
        return weed("server", *flags.split())

    def is_ready(self):
        return bucket_takes_writes(self.address, self.key, self.secret, self.bucket)

    def env(self):
        """What a gateway needs to write a new lake here."""
        return {
            "LAKE_URL": f"s3://{self.bucket}/{uuid.uuid4().hex}",
            "AWS_ENDPOINT_URL": f"http://{self.address}",
            "AWS_ACCESS_KEY_ID": self.key,
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_REGION": "us-east-1",
        }
