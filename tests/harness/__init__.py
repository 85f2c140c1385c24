"""Drives the built binary with servers, clients and readers that are not ours. All on loopback."""

import os
import socket
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgehost"
BINARY = Path(os.environ.get("EDGEHOST", CACHE / "target/debug/edgehost"))
PLUGIN_TARGET = Path(os.environ.get("EDGEHOST_PLUGIN_TARGET", CACHE / "target-plugins"))
FIXTURES = ROOT / "tests/fixtures"

# Below the range from which the system picks ports for outgoing connections, even with 10,000 added.
_ports = iter(range(20000 + os.getpid() % 20 * 4, 22700))


def built_plugin(name):
    return PLUGIN_TARGET / "wasm32-wasip2/release" / f"{name}.wasm"


def _is_free(port):
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def free_port(offsets=(0,)):
    """A port that is free at each of the offsets, and is not handed out again."""
    port = next(port for port in _ports if all(_is_free(port + offset) for offset in offsets))
    for _ in range(max(offset % 10000 for offset in offsets)):
        next(_ports)
    return port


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
