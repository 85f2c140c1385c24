"""Real servers as child processes: Mosquitto, PostgreSQL and SeaweedFS. Kafka is in kafka.py."""

import getpass
import json
import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path

import boto3
import botocore.config
import botocore.exceptions
import psycopg

from . import free_port, is_listening, wait_for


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
