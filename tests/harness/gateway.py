"""One gateway in a folder of its own."""

import json
import os
import signal
import subprocess
import textwrap
from pathlib import Path

import requests

from . import BINARY, CACHE, free_port, wait_for
from .lake import Lake

# Laid under a test's own config.
BASE = """
gateway = "test"
[lake]
url = "${LAKE_URL:-lake}"
commit_every = "200ms"
[http]
listen = "${HTTP_LISTEN}"
"""


def edgehost(*args, env=None, cwd=None, code=0):
    """Runs a command to its end, and checks its exit code."""
    done = subprocess.run(
        [BINARY, *map(str, args)], env=environment(env), cwd=cwd, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done


def environment(extra=None):
    """Nothing of the caller's, which may hold real credentials or a proxy."""
    return {"PATH": os.environ["PATH"], "EDGEHOST_CACHE_DIR": str(CACHE / "compiled"), **(extra or {})}


class Gateway:
    def __init__(self, folder, config="", under=None, env=None):
        """`under` lists config files to use in place of the base."""
        self.folder = folder
        folder.mkdir(exist_ok=True)
        self.http_port, self.mqtt_port = free_port(), free_port()
        self.env = {
            "HTTP_LISTEN": f"127.0.0.1:{self.http_port}",
            "MQTT_LISTEN": f"127.0.0.1:{self.mqtt_port}",
            **(env or {}),
        }
        self.url = f"http://127.0.0.1:{self.http_port}"
        self.lake = Lake(self.env.get("LAKE_URL", folder / "lake"), self.env)
        self.data_dir = folder / "data"
        (folder / "base.toml").write_text(BASE)
        self.files = [*(under or [folder / "base.toml"]), folder / "test.toml"]
        self.configure(config)
        self.process = None
        self.log_path = folder / "gateway.log"
        self.log_path.touch()

    def configure(self, config):
        self.config = textwrap.dedent(config)
        self.files[-1].write_text('data_dir = "data"\n' + self.config)

    def _config_args(self):
        return [word for path in self.files for word in ("--config", str(path))]

    def run(self, *args, code=0):
        return edgehost(*args, *self._config_args(), env=self.env, cwd=self.folder, code=code)

    def spawn(self, *args, **options):
        command = [BINARY, *map(str, args), *self._config_args()]
        return subprocess.Popen(command, env=environment(self.env), cwd=self.folder, **options)

    def start(self, *args, **options):
        starts = self.log.count("INFO ready")
        with self.log_path.open("a") as log:
            self.process = self.spawn(*args, stdout=log, stderr=log, **options)
        self.wait_for(lambda: self.log.count("INFO ready") > starts, "the gateway to start")
        return self

    def wait_for(self, condition, what, seconds=60):
        def while_alive():
            assert self.process.poll() is None, self.log
            return condition()

        return wait_for(while_alive, what, seconds)

    @property
    def log(self):
        return self.log_path.read_text()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(30) == 0, self.log

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def post(self, stream, body, code=200, **options):
        """Sends a list as NDJSON, a dict as JSON, and anything else as it is."""
        if isinstance(body, dict):
            body = json.dumps(body)
        elif isinstance(body, list):
            body = "\n".join(item if isinstance(item, str) else json.dumps(item) for item in body)
        body = body.encode() if isinstance(body, str) else body
        answer = requests.post(f"{self.url}/v1/streams/{stream}", data=body, timeout=60, **options)
        assert code in (None, answer.status_code), answer.text
        return answer

    def load(self, stream, events, *args):
        path = self.folder / "events.ndjson"
        path.write_text("".join((it if isinstance(it, str) else json.dumps(it)) + "\n" for it in events))
        return self.run("load", stream, path, *args)

    def status(self):
        return json.loads(self.run("status", "--json").stdout)

    def counts(self, stream):
        return self.status()["streams"][stream]

    def part(self, name):
        return self.status()["parts"][name]

    def wait_for_state(self, name, state):
        return self.wait_for(lambda: (it := self.part(name))["state"] == state and it, f"{name}: {state}")

    def settle(self, **accepted):
        """Waits until the named streams have so many events, and the lake has all of every stream."""

        def is_settled():
            streams = self.status()["streams"]
            has_all = all(streams[name]["accepted"] >= count for name, count in accepted.items())
            return has_all and not any(stream["pending"] for stream in streams.values()) and streams

        streams = self.wait_for(is_settled, f"{accepted} to be committed")
        assert {name: streams[name]["accepted"] for name in accepted} == accepted

    def peak_memory_mib(self):
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024
