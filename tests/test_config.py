import socket

import pytest
from harness import ROOT
from harness.gateway import edgehost

GOOD = """\
[streams.traffic.columns]
speed_kmh = "double"
name = "string"
"""
STEP = '[[streams.traffic.steps]]\nplugin = "{}"\n'
MQTT = '[sources.m]\nkind = "mqtt"\n'
ROUTE = 'routes = { "a" = "traffic" }\n'
KAFKA = '[sinks.k]\nkind = "kafka"\nbrokers = "127.0.0.1:9"\n'


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ('\ndata_dri = "x"', 2, 'unknown key "data_dri"; did you mean "data_dir"?'),
        ("[lak]", 1, 'did you mean "lake"?'),
        ('[lake]\ncommit_evry = "1s"', 2, 'did you mean "commit_every"?'),
        ("[lake]\ncommit_every = 10", 2, 'like "10s"'),
        ('[lake]\nurl = "ftp://x"', 2, "s3://bucket/prefix"),
        ('[lake]\nurl = "s3://b"\noptions.aws_endpont = "x"', 3, "unknown option"),
        ("[lake]\nurl = 'a\n", 2, "not valid TOML"),
        ('data_dir = "C:\\Users"', 1, "single quotes"),
        ('disk_limit = "2 lots"', 1, "GiB"),
        ('\n\ngateway = "${NOT_SET}"', 3, "NOT_SET is not set"),
        ('[http]\nlisten = "8080"', 2, "127.0.0.1:8080"),
        ('[http]\nlisten = "0.0.0.0:8080"', 2, "set token, or allow_anonymous"),
        ('[http]\nlisten = "127.0.0.1:1"\ntls = { cert = "no.pem", key = "no.pem" }', 3, "cannot read"),
        ('[http]\nlisten = "127.0.0.1:1"\nmax_connections = 0', 2, "turn everyone away"),
        (f'{MQTT}{ROUTE}listen = "127.0.0.1:1"\nmax_connections = 0', 4, "turn everyone away"),
        ('[sources.m]\nkind = "mqqt"', 2, 'did you mean "mqtt"?'),
        (f'{MQTT}{ROUTE}listen = "0.0.0.0:1883"', 4, "set password"),
        (MQTT + ROUTE, 1, "either `listen`"),
        (f'{MQTT}url = "mqtt://b"\nroutes = {{ "a" = "trafic" }}', 4, 'did you mean "traffic"?'),
        (f'{MQTT}url = "mqtt://b"\nroutes = {{ "a/#/b" = "traffic" }}', 4, "last level"),
        ('[sources.o]\nkind = "opensky"\nstream = "traffic"\nbox = [50, 0, 40, 5]', 4, "south-west"),
        (KAFKA + 'routes = { "silver/trafic" = "t" }', 4, 'did you mean "silver/traffic"?'),
        (KAFKA + 'routes = { "silver/traffic" = "t" }\nkey = "nam"', 5, 'did you mean "name"?'),
        (KAFKA + 'routes = { "alerts" = "t" }\noptions = { "lingr.ms" = 1 }', 5, "lingr.ms"),
        ('[streams."../up"]', 1, "letters, digits"),
        ('[streams.traffic]\ntimezone = "Europe/Pariss"', 2, 'did you mean "Europe/Paris"?'),
        ('[streams.traffic]\ntime = "name"', 2, "is a string, not a timestamp"),
        ('[streams.traffic]\npartition_by = ["nam"]', 2, 'did you mean "name"?'),
        ('[streams.traffic.columns]\nx = "doubel"', 2, 'did you mean "double"?'),
        ('[streams.traffic.columns]\nx = { type = "long", requird = true }', 2, 'did you mean "required"?'),
        ('[streams.traffic.columns]\n_x = "long"', 2, "reserved"),
        ('[streams.traffic.columns]\nEvent_Date = "long"', 2, "reserved"),
        ('[streams.traffic.columns]\nNAME = "long"', 2, "only in case"),
        ('[streams.traffic.columns]\n"a b" = "long"', 2, "Delta forbids"),
        ("[streams.traffic.simulate]\nname = { min = 2 }", 2, "simulate.name"),
        (STEP.format("filter") + 'keep = "x"', 3, "written with.keep"),
        ('[lake]\nurl = "s3:/bucket"', 2, "s3://bucket/prefix"),
        (f'{MQTT}url = "mqtt://b"\nroutes = {{ "a/*" = "traffic" }}', 4, "wildcards are +"),
        (STEP.format("filtre"), 2, 'did you mean "filter"?'),
        (STEP.format("gone.wasm"), 2, "cannot read"),
        (
            STEP.format("filter") + 'with.keep = ["sped_kmh > 0"]',
            1,
            'step "filter" reads "sped_kmh", which stream "traffic" lacks; did you mean "speed_kmh"?',
        ),
        (STEP.format("filter") + "with.keeep = []", 1, "keeep"),
        (
            STEP.format("units") + 'with = { column = "name", scale = 2 }',
            1,
            '"name" as a double, but it is a string',
        ),
    ],
)
def test_a_mistake_is_reported_with_its_file_and_line(tmp_path, text, line, words):
    (tmp_path / "good.toml").write_text(GOOD)
    (tmp_path / "bad.toml").write_text(text)
    error = edgehost("check", "--config", "good.toml", "--config", "bad.toml", cwd=tmp_path, code=2).stderr
    assert error.startswith(f"error: bad.toml:{line}: ") and words in error


@pytest.mark.parametrize(
    "text",
    [
        '[http]\nlisten = "127.0.0.1:1"\ntoken = 73519',
        '[http]\ntoken = "73519',
        '[http]\ntoken = "${73519-"',
        f'{MQTT}{ROUTE}url = "http://user:73519@host"',
        KAFKA + 'routes = { "alerts" = "t" }\noptions = { "sasl.pasword" = "73519" }',
    ],
)
def test_an_error_never_shows_a_secret(tmp_path, text):
    (tmp_path / "c.toml").write_text(GOOD + text)
    assert "73519" not in edgehost("check", "--config", "c.toml", cwd=tmp_path, code=2).stderr


def test_files_are_layered_and_paths_start_at_the_file_that_names_them(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "base.toml").write_text(
        f'gateway = "old"\ndata_dir = "d"\n{GOOD}{MQTT}url = "${{UNSET}}"\n[lake]\nurl = "elsewhere"'
    )
    (tmp_path / "site/top.toml").write_text(
        'gateway = "${NAME}-$${x}-${UNSET:-b}"\nlake.url = "../site/lake"\nsources.m.enabled = false\n'
        'streams.traffic.columns = { name = "long", added = "boolean" }'
    )
    printed = edgehost(
        "check", "-c", "base.toml", "-c", "site/top.toml", cwd=tmp_path, env={"NAME": "a"}
    ).stdout
    lines = [line.replace(",", "").split()[:2] for line in printed.splitlines()]
    assert lines[:4] == [["gateway", "a-${x}-b"], ["data_dir", "d"], ["lake", "site/lake"], []]
    assert lines[5:8] == [["speed_kmh", "double"], ["name", "long"], ["added", "boolean"]]
    assert not (tmp_path / "d").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_loads(tmp_path, encoding):
    (tmp_path / "c.toml").write_text(f'gateway = "été"\n{GOOD}', encoding=encoding, newline="\r\n")
    assert "été" in edgehost("check", "--config", tmp_path / "c.toml").stdout


@pytest.mark.parametrize("example", ["starter", "city", "opensky"])
def test_init_writes_a_valid_config_and_overwrites_nothing(tmp_path, example):
    edgehost("init", "--example", example, cwd=tmp_path)
    assert "lake  data/lake" in "  ".join(
        edgehost("check", "-c", "edgehost.toml", cwd=tmp_path).stdout.split()
    )
    assert "already exists" in edgehost("init", cwd=tmp_path, code=2).stderr


@pytest.mark.parametrize("origin", ["--example=starter", "--example=city", "--from=sample.json"])
def test_a_first_config_is_opened_to_the_network_by_variables_alone(tmp_path, origin):
    (tmp_path / "sample.json").write_text('{"n": 1}')
    edgehost("init", origin, cwd=tmp_path)
    env = {"HTTP_LISTEN": "0.0.0.0:8080", "MQTT_LISTEN": "0.0.0.0:1883"}
    for name, advice in (("HTTP_TOKEN", "set token"), ("MQTT_PASSWORD", "set password")):
        secrets = {"HTTP_TOKEN": "t", "MQTT_PASSWORD": "p"} | {name: ""}
        assert (
            advice in edgehost("check", "-c", "edgehost.toml", cwd=tmp_path, env=env | secrets, code=2).stderr
        )
    edgehost(
        "check", "-c", "edgehost.toml", cwd=tmp_path, env=env | {"HTTP_TOKEN": "t", "MQTT_PASSWORD": "p"}
    )


def test_wrong_usage_exits_with_2():
    assert "--config FILE" in edgehost("check", code=2).stderr
    assert "cannot read nowhere.toml" in edgehost("--config", "nowhere.toml", code=2).stderr
    assert (
        "silver/traffic" in edgehost("show", "-c", ROOT / "configs/city.toml", "silver/trafic", code=2).stderr
    )


def test_a_port_in_use_and_a_second_process_are_refused_and_nothing_is_lost(new_gateway):
    gateway = new_gateway(f'{GOOD}{MQTT}{ROUTE}listen = "${{MQTT_LISTEN}}"')
    for port in (gateway.http_port, gateway.mqtt_port):
        with socket.create_server(("127.0.0.1", port)):
            error = gateway.run(code=1).stderr
        assert f"cannot listen on 127.0.0.1:{port}" in error and "in use" in error

    gateway.start().post("traffic", {"name": "a"})
    assert "another edgehost is using the data_dir" in gateway.run(code=1).stderr
    gateway.post("traffic", {"name": "b"})
    gateway.stop()
    assert gateway.lake.column("silver/traffic", "name") == ["a", "b"]
