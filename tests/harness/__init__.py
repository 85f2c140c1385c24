"""Drives the built binary with servers, clients and readers that are not ours. All on loopback."""

import fcntl
import os
import socket
import threading
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgehost"
BINARY = Path(os.environ.get("EDGEHOST", CACHE / "target/debug/edgehost"))
PLUGIN_TARGET = Path(os.environ.get("EDGEHOST_PLUGIN_TARGET", CACHE / "target-plugins"))
FIXTURES = ROOT / "tests/fixtures"

# Below the range from which the system picks ports for outgoing connections, even with 10,000 added.
_candidates = iter(range(10000, 22700))
_claimed = set()
_claiming = threading.Lock()
# A process claims port N by locking byte N of this file, which holds until the process ends.
CACHE.mkdir(parents=True, exist_ok=True)
_claims = os.open(CACHE / "ports.lock", os.O_CREAT | os.O_WRONLY, 0o600)


def built_plugin(name):
    return PLUGIN_TARGET / "wasm32-wasip2/release" / f"{name}.wasm"


def _claim(port):
    """Whether the port was free, and is now this process's."""
    if port in _claimed:
        return False
    try:
        fcntl.lockf(_claims, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
    except OSError:
        return False
    _claimed.add(port)
    return True


def free_port(offsets=(0,)):
    """A port that is free at each of the offsets. No test in any process is given it again in this run."""
    with _claiming:
        return next(port for port in _candidates if all(_claim(port + offset) for offset in offsets))


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, what, seconds=60):
    """Returns the first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.03)
    return value
