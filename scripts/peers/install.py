"""A venv for each peer, in the user's cache."""

import os
import subprocess
import sys
from pathlib import Path

from .system import RunFailed, System

PINS = Path(__file__).with_name("requirements.txt")
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgehost/peers"
TIMEOUT_SECONDS = 1200


def install(peer: System) -> str:
    """Its interpreter. A peer gets only the packages that it needs, so that one can fail alone."""
    venv = CACHE / peer.name
    python, stamp = str(venv / "bin/python"), venv / "installed.txt"
    wanted = f"{peer.packages}\n{PINS.read_text()}"
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"installing {peer.name} into {venv}", file=sys.stderr)
        pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        for command in ([sys.executable, "-m", "venv", str(venv)], [*pip, "-c", str(PINS), *peer.packages]):
            if subprocess.run(command, stdout=sys.stderr, timeout=TIMEOUT_SECONDS).returncode != 0:
                raise RunFailed("it could not be installed")
        stamp.write_text(wanted)
    return python


def pinned_version(peer: System) -> str:
    pins = dict(line.split("==") for line in PINS.read_text().splitlines() if not line.startswith("#"))
    return pins[peer.packages[0]]
