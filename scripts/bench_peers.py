"""Compares edgehost with its peers on one job. `scripts/bench peers` runs this."""

import argparse
import contextlib
import signal
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import BATCH, RUNS, events
from peers import report
from peers.bytewax import Bytewax
from peers.connect import Connect
from peers.edgehost import Edgehost
from peers.feeds import FEEDS
from peers.install import install, pinned_version
from peers.measure import measure
from peers.mq_bridge import MqBridge
from peers.quix import Quix
from peers.rows import Answers
from peers.spark import Spark
from peers.system import TOP_KMH, RunFailed, System

SYSTEMS: dict[str, System] = {
    it.name: it for it in (Edgehost(), MqBridge(), Connect(), Quix(), Bytewax(), Spark())
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="edgehost; the runs' files are kept beside it")
    parser.add_argument("--inputs", nargs="+", choices=FEEDS, default=[*FEEDS])
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=[*SYSTEMS])
    parser.add_argument("--runs", type=int, default=RUNS, help="of each system on each input")
    parser.add_argument("--scale", type=float, default=1, help="times the events of a run; 0.002 for a trial")
    arguments = parser.parse_args()
    if arguments.runs < 1 or not 0 < arguments.scale <= 10:
        parser.error("--runs must be at least 1, and --scale above 0 and at most 10")
    if not arguments.binary.is_file():
        parser.error(f"{arguments.binary} is not a file")
    if not any(kind in SYSTEMS[name].counts for name in arguments.systems for kind in arguments.inputs):
        parser.error("none of these systems takes any of these inputs")
    return arguments


def compare(
    kind: str, counts: dict[System, int], answers: Answers, runs: int, folder: Path
) -> dict[str, report.Outcome]:
    outcomes = {it.name: report.Outcome(failure="" if it.program else "not installed") for it in counts}
    with contextlib.ExitStack() as stack:
        feed = FEEDS[kind](answers.events, folder, stack)
        # Systems take turns, so that a slow minute of the machine is not one system's alone.
        turns = [*counts.items()] * runs
        # `edgehost load` has no moment of being ready, so its plugins are compiled in a run of their own.
        warm_ups = [(it, BATCH) for it in counts if isinstance(it, Edgehost) and kind == "files"]
        for at, (system, count) in enumerate(warm_ups + turns):
            outcome = outcomes[system.name]
            if outcome.failure:
                continue
            try:
                with tempfile.TemporaryDirectory(dir=folder) as name:
                    figures = measure(system, feed, answers, count, Path(name))
            # Whatever one system does to a socket or a reader, the others are still measured.
            except Exception as error:
                outcome.failure = str(error) if isinstance(error, RunFailed) else repr(error)
                print(f"{kind}, {system.name}: {outcome.failure}", file=sys.stderr)
                continue
            if at >= len(warm_ups):
                outcome.runs.append(figures)
                print(f"{kind}, {system.name}: {report.RATE.figure(figures):,.0f} a second", file=sys.stderr)
    return outcomes


def set_up(system: System, binary: Path) -> str:
    """Gives it its program, and returns its version."""
    if isinstance(system, Edgehost):
        system.program = str(binary)
        return subprocess.check_output([binary, "--version"], text=True, timeout=60).split()[1]
    try:
        system.program = install(system)
    except (RunFailed, subprocess.TimeoutExpired) as error:
        print(f"{system.name}: {error}", file=sys.stderr)
    return pinned_version(system)


def main() -> int:
    arguments = parse_arguments()
    binary: Path = arguments.binary.resolve()
    systems = [SYSTEMS[name] for name in arguments.systems if SYSTEMS[name].counts.keys() & arguments.inputs]
    versions = {system: set_up(system, binary) for system in systems}
    plan = {
        kind: {it: max(1, round(it.counts[kind] * arguments.scale / BATCH)) * BATCH for it in takers}
        for kind in arguments.inputs
        if (takers := [system for system in systems if kind in system.counts])
    }
    answers = Answers(events(max(count for counts in plan.values() for count in counts.values())))
    size = statistics.mean(map(len, answers.events[:BATCH]))
    print(
        f"{report.machine()}.\n\n"
        f"Each system takes events of {size:.0f} bytes, keeps those of 0 to {TOP_KMH} km/h, adds the speed "
        "in mph, and writes zstd Parquet. The clock runs from when it is ready until a reader finds all its "
        "rows, which DuckDB then checks. Figures are per event taken, and are medians (runs: "
        f"{arguments.runs}). A CPU share of 100% is one core; the generator's includes watching for the "
        "rows. Memory is the sum of each process's peak.\n",
        flush=True,
    )
    has_edgehost_failed = False
    for kind, counts in plan.items():
        with tempfile.TemporaryDirectory(dir=binary.parent) as folder:
            outcomes = compare(kind, counts, answers, arguments.runs, Path(folder))
        print(report.table(FEEDS[kind].title, outcomes), flush=True)
        has_edgehost_failed |= "edgehost" in outcomes and bool(outcomes["edgehost"].failure)
    print("### Systems\n\n| System | Version | Set-up |\n|---|---|---|")
    for system, version in versions.items():
        print(f"| {system.name} | {version} | {system.note} |")
    return int(has_edgehost_failed)


if __name__ == "__main__":
    # The systems are in process groups of their own, so they are ended only by unwinding.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main())
