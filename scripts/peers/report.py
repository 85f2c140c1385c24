"""The results as Markdown."""

import os
import platform
import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from .measure import Figures
from .system import CORES


@dataclass
class Outcome:
    """The runs of one system on one input. One failure voids them all."""

    runs: list[Figures] = field(default_factory=list)
    failure: str = ""

    def median(self, figure: Callable[[Figures], float]) -> float:
        return statistics.median(map(figure, self.runs))


@dataclass(frozen=True)
class Column:
    title: str
    figure: Callable[[Figures], float]
    style: str
    # Picks the best peer, in the columns that are compared.
    best: Callable[[list[float]], float] | None = None


RATE = Column("Events a second", lambda it: it.events / it.seconds, ",.0f", max)
BYTES = Column("Bytes an event", lambda it: (it.row_bytes + it.other_bytes) / it.events, ".1f", min)
COLUMNS = [
    RATE,
    Column("Events per CPU-second", lambda it: it.events / it.cpu_seconds, ",.0f", max),
    Column("Peak MiB", lambda it: it.peak_mib, ",.0f", min),
    BYTES,
    Column("Events", lambda it: it.events, ",.0f"),
    Column("Seconds", lambda it: it.seconds, ".1f"),
    Column("System's CPU", lambda it: it.cpu_seconds / it.seconds, ".0%"),
    Column("Generator's CPU", lambda it: it.generator_cpu_seconds / it.seconds, ".0%"),
    Column("Broker's CPU", lambda it: it.broker_cpu_seconds / it.seconds, ".0%"),
]


def cell(column: Column, outcome: Outcome) -> str:
    text = format(outcome.median(column.figure), column.style)
    if column is BYTES and outcome.runs[0].other_bytes:
        text += f" ({outcome.median(lambda it: it.row_bytes / it.events):.1f})"
    return text


def ratio(column: Column, ours: Outcome, peers: list[Outcome]) -> str:
    if not column.best:
        return ""
    return f"{ours.median(column.figure) / column.best([it.median(column.figure) for it in peers]):.2f}×"


def table(title: str, outcomes: dict[str, Outcome]) -> str:
    passed = {name: outcome for name, outcome in outcomes.items() if not outcome.failure}
    rows = [["System", *(column.title for column in COLUMNS)], ["---"] * (len(COLUMNS) + 1)]
    for name, outcome in outcomes.items():
        failed = ["failed", *[""] * (len(COLUMNS) - 1)]
        rows.append([name, *(failed if outcome.failure else [cell(it, outcome) for it in COLUMNS])])
    if (ours := passed.pop("edgehost", None)) and passed:
        rows.append(["edgehost ÷ best peer", *(ratio(it, ours, [*passed.values()]) for it in COLUMNS)])
    failures = [f"\n{name} failed: {it.failure}" for name, it in outcomes.items() if it.failure]
    return "\n".join([f"### {title}\n", *(f"| {' | '.join(row)} |" for row in rows), *failures, ""])


def machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{CORES} cores of {models[0] if models else platform.machine()}, {gib:.0f} GiB, "
        f"Linux {platform.release()}, Python {platform.python_version()}"
    )
