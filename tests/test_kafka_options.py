"""What the Kafka source and sink make of `options`: whom they trust, and how they log in."""

import re
import shutil
from pathlib import Path

import pytest
from harness import ROOT
from harness.machine import run_under
from harness.workers import events, numbers, worker_config

SYSTEM_BUNDLE = "/etc/ssl/certs/ca-certificates.crt"


def as_lines(options):
    return "\n".join(f'options."{name}" = "{value}"' for name, value in options.items())


def sink_config(address, topic, options):
    routes = f'routes."bronze/s" = "{topic}"'
    return f'[sinks.out]\nkind = "kafka"\nbrokers = "{address}"\n{routes}\n{as_lines(options)}\n'


def copier(new_gateway, kafka, options, env):
    """A worker that copies a topic of one record to another over TLS, and the name of that other."""
    topic = kafka.topic()
    copy = kafka.topic()
    kafka.produce(topic, events([1]))
    options = {"security.protocol": "SSL", **options}
    sink = sink_config(kafka.tls_address, copy, options)
    return new_gateway(
        worker_config(kafka.tls_address, {topic: "s"}, as_lines(options), more=sink), env=env
    ), copy


def assert_it_copies(worker, kafka, copy):
    worker.run("--once")
    assert numbers(worker.lake) == [1]
    assert [record.value() for record in kafka.read(copy)] == [b'{"n": 1}']


def test_the_system_s_roots_are_trusted(new_gateway, secure_kafka, pki, monkeypatch, tmp_path):
    assert Path(SYSTEM_BUNDLE).is_file(), "this test needs Debian's ca-certificates"
    # Only the gateway's own mount namespace has the test's CA as the system's bundle.
    script = f'mount --bind "$0" {SYSTEM_BUNDLE} && exec "$@"'
    run_under(monkeypatch, tmp_path, "unshare", "--map-root-user", "--mount", "sh", "-c", script, pki.ca)
    worker, copy = copier(new_gateway, secure_kafka, {}, {})
    assert_it_copies(worker, secure_kafka, copy)


@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "SSL_CERT_DIR"])
def test_the_variables_name_other_roots(new_gateway, secure_kafka, pki, tmp_path, variable):
    roots = tmp_path / "roots"
    roots.mkdir()
    shutil.copy(pki.ca, roots / "ours.pem")
    (roots / "broken.pem").write_text("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n")
    env = {variable: str(roots if variable == "SSL_CERT_DIR" else roots / "ours.pem")}
    worker, copy = copier(new_gateway, secure_kafka, {}, env)
    assert_it_copies(worker, secure_kafka, copy)


@pytest.mark.parametrize("case", ["system", "ssl.ca.location", "ssl.ca.pem", "empty variable's file"])
def test_a_broker_that_the_roots_in_force_do_not_vouch_for_is_refused(new_gateway, secure_kafka, pki, case):
    other_pem = Path(pki.other_ca).read_text().replace("\n", "\\n")
    options, env = {
        "system": ({}, {}),
        "ssl.ca.location": ({case: pki.other_ca}, {"SSL_CERT_FILE": pki.ca}),
        "ssl.ca.pem": ({case: other_pem}, {"SSL_CERT_FILE": pki.ca}),
        "empty variable's file": ({}, {"SSL_CERT_FILE": "/dev/null"}),
    }[case]
    worker, _ = copier(new_gateway, secure_kafka, options, env)
    worker.start().wait_for(
        lambda: "certificate verify failed" in worker.part("sources.bus")["detail"], "a word"
    )
    assert worker.counts("s")["accepted"] == 0


@pytest.mark.parametrize("part", ["source", "sink"])
@pytest.mark.parametrize(
    "login",
    [
        {"sasl.oauthbearer.method": "oidc", "sasl.mechanism": "OAUTHBEARER"},
        {"sasl.mechanism": "OAUTHBEARER"},
        {"sasl.mechanisms": "GSSAPI"},
        {"sasl.mechanism": "AWS_MSK_IAM"},
        {"sasl.mechanism": "plain"},
        {"sasl.username": "edge"},
    ],
    ids=lambda login: " ".join(login.values()),
)
def test_check_refuses_a_login_that_cannot_work_and_says_which_do(new_gateway, part, login):
    options = {"security.protocol": "SASL_SSL", **login}
    if part == "source":
        config = worker_config("127.0.0.1:1", {"t": "s"}, as_lines(options))
    else:
        config = "[streams.s]\n" + sink_config("127.0.0.1:1", "t", options)
    error = new_gateway(config).run("check", code=2).stderr
    assert "test.toml:" in error and "PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512" in error


@pytest.mark.parametrize("protocol", ["consumer", "Consumer"])
def test_check_refuses_the_new_group_protocol(new_gateway, protocol):
    config = worker_config("127.0.0.1:1", {"t": "s"}, as_lines({"group.protocol": protocol}))
    assert "use classic" in new_gateway(config).run("check", code=2).stderr


def test_an_option_under_its_other_name_still_replaces_the_default(new_gateway, own_kafka):
    """Event Hubs' docs turn compression off as `compression.codec`, and the sink sets `compression.type`."""
    topic = own_kafka.topic()
    gateway = new_gateway(
        "[streams.s]\n" + sink_config(own_kafka.address, topic, {"compression.codec": "none"})
    )
    # Which name won was a matter of chance at each start.
    for n in range(8):
        gateway.load("s", [{"n": n, "more": "x" * 500}])
    (segment,) = (own_kafka.folder / "data" / f"{topic}-0").glob("*.log")
    assert segment.read_bytes().count(b"x" * 500) == 8


def test_the_manual_s_settings_for_hosted_services_pass_check(new_gateway):
    manual = (ROOT / "docs/scaling.md").read_text().split("## Hosted Kafka")[1].split("\n## ")[0]
    examples = re.findall(r"^```toml\n(.*?)^```", manual, re.DOTALL | re.MULTILINE)
    assert len(examples) == 3
    for example in examples:
        env = dict.fromkeys(re.findall(r"\$\{(\w+)\}", example), "unused")
        gateway = new_gateway(example, env=env)
        rest = gateway.folder / "rest.toml"
        sink = sink_config("127.0.0.1:1", "t", {}).replace("sinks.out", "sinks.bus")
        rest.write_text(worker_config("127.0.0.1:1", {"t": "s"}, more=sink))
        gateway.files.insert(1, rest)
        assert "The config is valid." in gateway.run("check").stdout
