"""A worse machine for the gateway alone: a small disk, a clock that the test sets, and little memory."""

import errno
import shlex
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

from . import BINARY
from .mqtt import RawDevice

MEMORY_BYTES = 384 << 20
LIMITS_BASE = """
streams.s.columns = { n = "long", k = "string" }
streams.after.columns.n = "long"
sources.m = { kind = "mqtt", listen = "${MQTT_LISTEN}", routes = { "#" = "s", "after" = "after" } }
"""


def run_under(monkeypatch, folder, *prefix):
    """Until the test ends, each edgehost is started by `prefix`, a command that execs its arguments."""
    script = folder / "edgehost"
    script.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, [*prefix, BINARY]))} "$@"\n')
    script.chmod(0o755)
    monkeypatch.setattr("harness.gateway.BINARY", script)


def capped_gateways(new_gateway, monkeypatch, folder):
    """For a fixture: starts gateways that die past `MEMORY_BYTES`, and ends by showing that they serve."""
    # Not RLIMIT_AS: each plugin reserves gigabytes of addresses that it never uses.
    run_under(monkeypatch, folder, "prlimit", f"--data={MEMORY_BYTES}", "--core=0")
    made = []

    def start(config="", **options):
        gateway = new_gateway(config, **options)
        gateway.files.insert(1, gateway.folder / "limits.toml")
        gateway.files[1].write_text(LIMITS_BASE)
        made.append(gateway)
        return gateway.start()

    yield start
    for gateway in made:
        gateway.post("after", {"n": 1})
        RawDevice(gateway.mqtt_port, "after").publish("after", b'{"n": 2}', 1, 1)
        gateway.load("after", [{"n": 3}])
        assert gateway.lake.column("silver/after", "n") == [1, 2, 3]


class SmallDisk:
    """A tmpfs in a namespace of its own. It is at `folder` under `enter`, and at `path` for the test."""

    def __init__(self, folder, size_mib):
        folder.mkdir()
        script = f'mount -t tmpfs -o size={size_mib}m tmpfs "$0" && echo mounted && exec cat'
        self._holder = subprocess.Popen(
            ["unshare", "--map-root-user", "--mount", "sh", "-c", script, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline() == b"mounted\n", "this test needs user namespaces"
        self.path = Path(f"/proc/{self._holder.pid}/root{folder}")
        self.enter = [
            "nsenter",
            f"--target={self._holder.pid}",
            "--user",
            "--mount",
            "--preserve-credentials",
        ]

    def fill(self, leave_bytes=0):
        """Takes the space that is left, as another program's log would."""
        with open(self.path / "ballast", "ab", buffering=0) as ballast:
            try:
                while True:
                    ballast.write(bytes(1 << 16))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
            ballast.truncate(max(ballast.tell() - leave_bytes, 0))

    def free(self):
        (self.path / "ballast").unlink()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._holder.communicate()


class _FakeTime:
    """A process with `env` reads the time from a file, through libfaketime."""

    def __init__(self, folder, **settings):
        self._file = folder / "faketime"
        self.env = {
            "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
            "FAKETIME_TIMESTAMP_FILE": str(self._file),
            "FAKETIME_NO_CACHE": "1",
            "NO_FAKE_STAT": "1",
            "TZ": "UTC",
            **settings,
        }
        self.set(0)

    def _write(self, text):
        draft = self._file.with_suffix(".draft")
        draft.write_text(text)
        draft.replace(self._file)


class WallClock(_FakeTime):
    """It runs, and is set as NTP or an operator would set it: timers do not notice."""

    def __init__(self, folder):
        super().__init__(folder, FAKETIME_DONT_FAKE_MONOTONIC="1")

    def set(self, seconds_ahead):
        self._write(f"{seconds_ahead:+}")


class StoppedClock(_FakeTime):
    """Time, that of timers too, passes only when it is set. A busy machine cannot use up a timeout."""

    start = datetime.now(UTC)

    def set(self, seconds_passed):
        self._write(f"{self.start + timedelta(seconds=seconds_passed):%Y-%m-%d %H:%M:%S}")

    def run_on(self):
        self._write(f"@{self._file.read_text()}")
