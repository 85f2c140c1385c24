"""What the commands print: the log, text that is safe for terminals and spreadsheets, and the manual."""

import contextlib
import csv
import io
import json
import os
import pty
import re
import subprocess
import termios
import threading
from datetime import datetime

import pytest
import requests
from harness import built_plugin, wait_for
from harness.gateway import edgehost
from harness.mqtt import device, publish
from harness.web import Receiver

STREAM = '[streams.s]\ncolumns = { k = "string", n = "long", x = "double" }\n'
MQTT = 'sources.m = { kind = "mqtt", listen = "${MQTT_LISTEN}", routes = { "in/#" = "s" } }\n'
INBOX = 'sources.inbox = { kind = "files", routes = { "inbox/*" = "s" }, settle = "10ms" }\n'
FAILING = f"""
[streams.s]
columns.act = "string"
steps = [{{ plugin = "{built_plugin("hostile")}", limits.time = "30s" }}]
"""
JSON = ("--log-format", "json")


def entries(log):
    """Of the lines that are whole."""
    found = [json.loads(line) for line in log.split("\n")[:-1]]
    for entry in found:
        assert datetime.fromisoformat(entry["timestamp"]).tzinfo and entry["message"]
        assert entry["level"] in ("INFO", "WARN", "ERROR")
    return found


def start_with_json(gateway, *args):
    with gateway.log_path.open("a") as log:
        gateway.process = gateway.spawn(*args, stdout=subprocess.DEVNULL, stderr=log)
    gateway.wait_for(lambda: "ready" in [it["message"] for it in entries(gateway.log)], "the start")
    return gateway


def counts(log, part, fault):
    return [it["count"] for it in entries(log) if (it.get("part"), it.get("fault")) == (part, fault)]


@pytest.mark.parametrize(("args", "variable"), [(JSON, "text"), ((), "json")], ids=["option", "variable"])
def test_each_line_of_a_json_log_is_an_object_from_the_start_to_the_stop(new_gateway, args, variable):
    config = f"{MQTT}{STREAM}simulate.n = 1\n"
    gateway = start_with_json(new_gateway(config, env={"EDGEHOST_LOG_FORMAT": variable}), *args)
    gateway.post("s", {"n": 1})
    gateway.post("s", " ", 400)
    gateway.settle(s=1)
    gateway.stop()
    log = entries(gateway.log)
    assert gateway.log.endswith("\n") and log[-1]["message"].startswith("stopped")
    assert [(it["part"], it["fault"]) for it in log if it["level"] == "WARN"] == [
        ("http", "refused_requests")
    ]
    assert any("curl" in it["message"] for it in log)


def test_a_plugins_panic_leaves_the_json_log_whole(new_gateway):
    done = new_gateway(FAILING).load("s", [{"act": "ok"}, {"act": "panic"}], *JSON)
    assert any("told to panic" in it["message"] for it in entries(done.stderr))
    assert "1 written" in done.stdout


@pytest.mark.parametrize(
    ("config", "args", "code", "words"),
    [
        ('streams.s.columns.n = "lung"', [], 2, "lung"),
        (STREAM, ["load", "s", "missing.csv"], 1, "missing.csv"),
        (STREAM, ["tail", "silver/s"], 1, "no gateway is running"),
    ],
    ids=["config", "load", "tail"],
)
def test_the_last_error_is_json_too(new_gateway, config, args, code, words):
    done = new_gateway(config).run(*args, *JSON, code=code)
    last = entries(done.stderr)[-1]
    assert last["level"] == "ERROR" and words in last["message"] and done.stdout == ""


def test_the_notes_of_show_and_tail_are_json_too(new_gateway):
    gateway = new_gateway(STREAM).start()
    with gateway.spawn("tail", "silver/s", *JSON, stderr=subprocess.PIPE, text=True) as tail:
        note = tail.stderr.readline()
        tail.kill()
    notes = entries(gateway.run("show", "silver/s", *JSON).stderr + note)
    assert "no rows yet" in notes[0]["message"] and "silver/s" in notes[1]["message"]


def test_an_unknown_log_format_is_refused_with_the_choices():
    assert "text, json" in edgehost("schema", env={"EDGEHOST_LOG_FORMAT": "xml"}, code=2).stderr


def test_an_empty_log_format_variable_is_as_good_as_none():
    assert edgehost("schema", env={"EDGEHOST_LOG_FORMAT": ""}).stdout == edgehost("schema").stdout


def test_a_fault_that_repeats_is_logged_once_and_its_repeats_as_a_count_by_the_stop(new_gateway):
    gateway = start_with_json(new_gateway(f'http.token = "secret"\n{MQTT}{STREAM}'), *JSON)
    with device(gateway.mqtt_port) as client:
        for n in range(40):
            publish(client, f"nowhere/{n}", ["{}"])
    for _ in range(25):
        assert requests.get(f"{gateway.url}/metrics", timeout=60).status_code == 401
    gateway.stop()
    for part, fault, times in [("sources.m", "unrouted", 40), ("http", "refused_logins", 25)]:
        logged = counts(gateway.log, part, fault)
        assert logged[0] == 1 and sum(logged) == times and len(logged) <= 3


def test_the_repeats_of_an_outage_are_summed_up_at_its_end_and_the_next_one_is_news(new_gateway):
    with Receiver() as receiver:
        codes = [503, 503, 503, 200, 500, 200]
        receiver.reply = lambda post: (codes.pop(0), {}, b"")
        sink = f'sinks.hook = {{ kind = "webhook", routes = {{ "silver/s" = "{receiver.url}" }} }}\n'
        gateway = new_gateway(sink + STREAM).start()
        gateway.post("s", [{"n": 1}, {"n": 2}])
        gateway.wait_for(lambda: gateway.log.count("is up again") == 2, "both recoveries")
    lines = [line for line in gateway.log.splitlines() if re.search("(WARN|INFO) sinks.hook", line)]
    expected = ["WARN.*503", "WARN.* 2 more times.*503", "INFO.*up again", "WARN.*500", "INFO.*up again"]
    assert len(lines) == len(expected) and all(map(re.search, expected, lines)), lines


@pytest.mark.parametrize("command", ["load", "--once"])
def test_a_command_that_ends_by_itself_sums_up_its_repeats_too(new_gateway, command):
    gateway = new_gateway(INBOX + FAILING)
    (gateway.folder / "inbox").mkdir()
    (gateway.folder / "inbox/acts.csv").write_text("act\n" + "ok\nerror\n" * 5)
    done = gateway.run(*(["load", "s", "inbox/acts.csv"] if command == "load" else [command]), *JSON)
    logged = counts(done.stderr, "steps.s.hostile", "failed_rows")
    assert logged[0] == 1 and sum(logged) == 5


# Sets the title, blinks with a 7-bit and an 8-bit introducer, rubs out, and turns the text around.
NASTY = "A\x1b]0;t\x07\x1b[5m\x9b5m\x08\x7f\u202e\u2067Z"
# The log's colours and the progress bar are the program's own.
OWN_CODES = re.compile(r"\x1b\[(0|1|2|3|4|3\d)m|\x1b\[\d*[ABK]")


class Terminal:
    """Runs a command with a pseudo-terminal as its stdout and stderr."""

    def __init__(self, gateway, *args):
        self._master, slave = pty.openpty()
        termios.tcsetwinsize(slave, (50, 200))
        gateway.env["TERM"] = "xterm"
        self.process = gateway.spawn(*args, stdin=subprocess.DEVNULL, stdout=slave, stderr=slave)
        os.close(slave)
        self._bytes, self._reader = b"", threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        # Linux ends the output with EIO.
        with contextlib.suppress(OSError):
            while chunk := os.read(self._master, 1 << 16):
                self._bytes += chunk

    @property
    def text(self):
        return self._bytes.decode(errors="replace")

    def wait_for(self, words):
        wait_for(lambda: words in self.text, f"{words!r} on the terminal")

    def end(self, code=0):
        assert self.process.wait(120) == code, self.text
        self._reader.join()
        return self.text

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._reader.join()
        os.close(self._master)


def on_terminal(gateway, *args, code=0):
    with Terminal(gateway, *args) as terminal:
        return terminal.end(code)


def assert_spelt_out(text, times=1):
    """`NASTY` is there to be read, and none of it can be obeyed."""
    commands = re.findall(
        "[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", OWN_CODES.sub("", text)
    )
    assert commands == [], text
    assert len(re.findall(r"2067\\*\}?Z", text)) >= times, text


NASTY_EVENTS = [{"k": NASTY, "n": 11, "x": 1, NASTY: NASTY}, {"n": NASTY}, NASTY]
ALERTING = """
[[streams.s.steps]]
plugin = "threshold"
with = { key = "k", rules = [{ name = "hot", when = "n > 10" }] }
"""


def test_show_and_report_send_a_terminal_no_command_from_events(new_gateway):
    gateway = new_gateway(STREAM + ALERTING).start()
    gateway.post("s", [it if it == NASTY else json.dumps(it, ensure_ascii=False) for it in NASTY_EVENTS])
    gateway.settle(s=3)
    for table in ("bronze/s", "silver/s", "rejects/s", "alerts"):
        for form in ("table", "json", "csv"):
            assert_spelt_out(on_terminal(gateway, "show", table, "--format", form))
    for form in ("md", "html"):
        assert_spelt_out(on_terminal(gateway, "report", "silver/s", "--by", "k", "--format", form))
        assert_spelt_out(on_terminal(gateway, "report", "rejects/s", "--by", "reason", "--format", form))

    assert json.loads(on_terminal(gateway, "show", "silver/s", "--format", "json"))["k"] == NASTY
    (piped,) = csv.DictReader(io.StringIO(gateway.run("show", "silver/s", "--format", "csv").stdout))
    assert piped["k"] == NASTY


@pytest.mark.parametrize("form", ["table", "json", "csv"])
def test_tail_sends_a_terminal_no_command_from_events_or_topics(new_gateway, form):
    gateway = new_gateway(MQTT + STREAM).start()
    with Terminal(gateway, "tail", "bronze/s", "--format", form) as tail:
        tail.wait_for("follow")
        with device(gateway.mqtt_port) as client:
            publish(client, f"in/{NASTY}", [NASTY, "the last"])
        tail.wait_for("the last")
    assert_spelt_out(tail.text, times=3)


@pytest.mark.parametrize("form", ["text", "json"])
def test_load_sends_a_terminal_no_command_from_a_files_name_or_content(new_gateway, form):
    gateway = new_gateway(STREAM, env={"EDGEHOST_LOG_FORMAT": form})
    (gateway.folder / NASTY).write_text(f"n,{NASTY}\n1,a\n{NASTY},b\n")
    assert_spelt_out(on_terminal(gateway, "load", "s", NASTY))
    (gateway.folder / "header.csv").write_text(f"{NASTY},other\n1,2\n")
    assert_spelt_out(on_terminal(gateway, "load", "s", "header.csv", code=1), times=0)
    assert_spelt_out(on_terminal(gateway, "load", "s", f"{NASTY}.missing", code=1))


def test_a_files_name_that_is_taken_for_an_option_sends_a_terminal_no_command(new_gateway):
    # As `edgehost load s *` would pass it.
    assert_spelt_out(on_terminal(new_gateway(STREAM), "load", "s", f"--{NASTY}", code=2), times=0)


@pytest.mark.parametrize("form", ["text", "json"])
def test_the_log_and_status_send_a_terminal_no_command_from_topics_or_file_names(new_gateway, form):
    gateway = new_gateway(MQTT + INBOX + STREAM)
    (gateway.folder / "inbox").mkdir()
    (gateway.folder / f"inbox/good{NASTY}").write_text("n\n1\n")
    (gateway.folder / f"inbox/bad{NASTY}\nWARN forged").write_text(f"{NASTY},other\n1,2\n")
    with Terminal(gateway, "--log-format", form) as log:
        gateway.process = log.process
        log.wait_for("ready")
        with device(gateway.mqtt_port) as client:
            publish(client, NASTY, ["{}", "{}"])
        gateway.wait_for_state("sources.inbox", "down")
        gateway.settle(s=1)
        assert_spelt_out(on_terminal(gateway, "status"))
        assert_spelt_out(on_terminal(gateway, "status", "--json"))
        gateway.stop()
        assert_spelt_out(log.end(), times=2)
    assert "\nWARN forged" not in log.text


def test_a_files_name_cannot_forge_a_line_after_an_error(new_gateway):
    stderr = new_gateway(STREAM).run("load", "s", "missing\ns: 9 written", code=1).stderr
    assert len(stderr.splitlines()) == 1 and "missing" in stderr


def test_no_text_in_csv_starts_a_formula_and_numbers_keep_their_sign(new_gateway):
    formulas = ["+1", "-1+2", "@SUM(A1)", " =1", "   @A1", "\t=1", "\r=1", "\n=1", "\u00a0=1", '="a,b"']
    harmless = ["a=1", "1-2", " plain", "'quoted"]
    gateway = new_gateway(STREAM).start()
    with gateway.spawn(
        "tail", "silver/s", "--format", "csv", stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as tail:
        tail.stderr.readline()
        gateway.post("s", [{"k": text, "n": -1, "x": -0.5} for text in formulas + harmless] + [" =2+3"])
        gateway.stop()
        tailed = tail.stdout.read()

    def show(table):
        return gateway.spawn("show", table, "--format", "csv", stdout=subprocess.PIPE).communicate()[0]

    def cells(output, *names):
        rows = csv.DictReader(io.StringIO(output.decode(), newline=""))
        return [tuple(row[name] for name in names) for row in rows]

    expected = [(text, "-1", "-0.5") for text in [f"'{it}" for it in formulas] + harmless]
    assert cells(show("silver/s"), "k", "n", "x") == expected == cells(tailed, "k", "n", "x")
    assert [it.replace(" ", "") for (it,) in cells(show("rejects/s"), "payload")] == ["'=2+3"]


def commands(*parent):
    """Each command that `--help` lists, at any depth."""
    listed = edgehost(*parent, "--help").stdout.partition("Commands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  (\S+)", listed, re.MULTILINE):
        if name != "help":
            yield from list(commands(*parent, name)) or [(*parent, name)]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("sta", ["status"]),
        ("--sim", ["--simulate"]),
        ("load --ag", ["--again"]),
        ("journal re", ["repair"]),
        ("show silver/s --format c", ["csv"]),
        ("--config edge", ["edge.toml"]),
        ("--config edge.toml status --j", ["--json"]),
    ],
)
def test_bash_completes_commands_options_and_values(tmp_path, line, expected):
    (tmp_path / "edge.toml").touch()
    (tmp_path / "script").write_text(edgehost("completions", "bash").stdout)
    ask = """
        source ./script
        COMP_WORDS=(edgehost "$@") COMP_CWORD=$#
        [[ $(complete -p edgehost) =~ -F\\ ([^ ]+) ]]
        "${BASH_REMATCH[1]}" edgehost "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        printf '%s\\n' "${COMPREPLY[@]}"
    """
    command = ["bash", "--norc", "-c", ask, "bash", *line.split()]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.split() == expected


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_the_scripts_for_other_shells_name_every_command(shell):
    words = set(re.findall(r"[\w-]+", edgehost("completions", shell).stdout))
    assert {"status", "inspect"} <= {word for command in commands() for word in command} <= words


def test_the_manual_renders_without_a_warning_and_has_every_command_with_its_options():
    render = ["groff", "-man", "-ww", "-Tascii", "-P-cbou", "-rLL=200n", "-rHY=0"]
    page = subprocess.run(render, input=edgehost("man").stdout, capture_output=True, text=True, check=True)
    assert page.stderr == "" and "EDGEHOST_LOG_FORMAT" in page.stdout

    def options(text):
        return set(re.findall(r"--[a-z][a-z-]+", text))

    general, _, rest = page.stdout.partition("\nCOMMANDS\n")
    assert options(edgehost("--help").stdout) <= options(general)
    sections = re.split(r"\n   (?=edgehost )", "\n" + rest)[1:]
    assert len(sections) == len(all_commands := list(commands())) > 10
    for command, section in zip(all_commands, sections, strict=True):
        assert section.split()[1 : len(command) + 1] == list(command)
        assert options(edgehost(*command, "--help").stdout) <= options(section + general), command
