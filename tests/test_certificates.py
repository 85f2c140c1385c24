"""Certificates made as Mosquitto's and PostgreSQL's manuals say, at every place that speaks TLS."""

import re
import socket
import ssl
import subprocess
from types import SimpleNamespace

import pytest
from harness.certificates import ECDSA, P521, Workshop, is_version_1
from harness.mqtt import device, publish
from harness.servers import Mosquitto, Postgres
from harness.web import Receiver

STREAM = '[streams.s]\ncolumns = { n = "long" }\n'
TLS_VERSIONS = pytest.mark.parametrize(
    "version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"]
)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    shop = Workshop(tmp_path_factory.mktemp("certificates"))
    old = shop.issued("old")
    old_device = shop.issued("device", "device")
    return SimpleNamespace(
        shop=shop,
        ca=shop.ca,
        old=old,
        old_ecdsa=shop.issued("old-ecdsa", key_type=ECDSA),
        p521=shop.issued("p521", extensions=["subjectAltName=IP:127.0.0.1"], key_type=P521),
        old_impostor=shop.impostor("old-impostor", of=old),
        expired=shop.issued("expired", days=-1),
        self_signed=shop.self_signed("self-signed"),
        nameless=shop.issued("nameless", extensions=["basicConstraints=CA:FALSE"]),
        elsewhere=shop.issued("elsewhere", extensions=["subjectAltName=DNS:elsewhere.test"]),
        for_clients=shop.issued("for-clients", extensions=["extendedKeyUsage=clientAuth"]),
        device=old_device,
        device_impostor=shop.impostor("device-impostor", of=old_device),
    )


def outcome(new_gateway, sink):
    """Sends one row. Returns None if the sink delivers it, and else why the sink is down."""
    gateway = new_gateway(f"{STREAM}[sinks.out]\n{sink}").start()
    gateway.post("s", {"n": 1})

    def settled():
        part = gateway.part("sinks.out")
        return (part["counts"].get("delivered") or part["state"] == "down") and part

    part = gateway.wait_for(settled, "a delivery or an outage")
    gateway.kill()
    return None if part["counts"].get("delivered") else part["detail"]


def webhook_outcome(new_gateway, served, ca, version=ssl.TLSVersion.TLSv1_3):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(served.cert, served.key)
    context.maximum_version = version
    with Receiver() as receiver:
        receiver.server.socket = context.wrap_socket(receiver.server.socket, server_side=True)
        url = receiver.url.replace("http", "https")
        trust = f'tls.ca = "{ca.cert}"' if ca else ""
        trouble = outcome(new_gateway, f'kind = "webhook"\nroutes."silver/s" = "{url}"\n{trust}')
        assert len(receiver.taken) == (0 if trouble else 1)
        return trouble


def postgres_with(folder, served):
    return Postgres(folder, SimpleNamespace(server_cert=served.cert, server_key=served.key))


def postgres_outcome(new_gateway, url, more=""):
    return outcome(new_gateway, f'kind = "postgres"\nurl = "{url}"\nroutes."silver/s" = "events"\n{more}')


@TLS_VERSIONS
@pytest.mark.parametrize("name", ["old", "old_ecdsa", "self_signed", "nameless"])
def test_a_pinned_certificate_is_accepted(new_gateway, made, name, version):
    served = getattr(made, name)
    assert webhook_outcome(new_gateway, served, served, version) is None


def test_a_webhook_takes_a_p521_key(new_gateway, made):
    """Of rustls's two crypto providers, only aws-lc has this curve."""
    assert webhook_outcome(new_gateway, made.p521, made.ca) is None


def test_the_s3_client_has_the_same_crypto_provider(new_gateway, made):
    """It sets up TLS itself, and would use ring if left alone. Then this handshake would fail."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(made.p521.cert, made.p521.key)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        env = {
            "LAKE_URL": "s3://bucket",
            "AWS_ENDPOINT_URL": f"https://127.0.0.1:{server.getsockname()[1]}",
            "AWS_ACCESS_KEY_ID": "key",
            "AWS_SECRET_ACCESS_KEY": "secret",
            "AWS_REGION": "us-east-1",
            "SSL_CERT_FILE": made.ca.cert,
        }
        with new_gateway(STREAM, env=env).spawn("show", "silver/s", stderr=subprocess.DEVNULL) as command:
            try:
                connection, _ = server.accept()
                connection.settimeout(60)
                with context.wrap_socket(connection, server_side=True) as secured:
                    assert b" /bucket" in secured.recv(4096)
            finally:
                command.kill()


@TLS_VERSIONS
def test_a_server_must_have_the_key_of_the_pinned_certificate(new_gateway, made, version):
    assert "BadSignature" in webhook_outcome(new_gateway, made.old_impostor, made.old, version)


@pytest.mark.parametrize(
    ("name", "words"),
    [("expired", "expired"), ("elsewhere", "not valid for name"), ("for_clients", "InvalidPurpose")],
)
def test_a_pinned_certificate_is_held_to_the_limits_that_it_states(new_gateway, made, name, words):
    served = getattr(made, name)
    assert words in webhook_outcome(new_gateway, served, served)


def test_a_pin_does_not_cover_another_certificate_of_the_same_name(new_gateway, made):
    assert "the server's certificate" in webhook_outcome(new_gateway, made.old_ecdsa, made.old)


@pytest.mark.parametrize(
    ("name", "words"),
    [("old", "is X.509 version 1"), ("self_signed", "is self-signed"), ("nameless", "has no subjectAltName")],
)
def test_a_certificate_that_is_not_pinned_is_refused_with_its_flaw(new_gateway, made, name, words):
    if name == "old" and not is_version_1(made.old):
        words = "has no subjectAltName"
    trouble = webhook_outcome(new_gateway, getattr(made, name), made.ca)
    assert words in trouble and "tls.ca" in trouble


def test_a_webhook_with_no_tls_key_names_the_flaw_too(new_gateway, made):
    trouble = webhook_outcome(new_gateway, made.self_signed, ca=None)
    assert "is self-signed" in trouble and "tls.ca" in trouble


def test_the_commands_in_the_error_make_a_certificate_that_is_accepted(new_gateway, made):
    served = made.shop.issued("server")
    (commands,) = re.findall("echo .*server.crt", webhook_outcome(new_gateway, served, made.ca))
    subprocess.run(commands, shell=True, cwd=made.shop.folder, check=True, capture_output=True)
    assert webhook_outcome(new_gateway, served, made.ca) is None


def test_mosquitto_set_up_by_its_manual_takes_our_certificate_and_we_its_pinned_one(
    new_gateway, made, tmp_path
):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        broker.settings = ["require_certificate true", "use_identity_as_username true"]
        broker.settings += [f"cafile {made.ca.cert}", f"certfile {made.old.cert}", f"keyfile {made.old.key}"]
        broker.start()

        def sink(ca):
            tls = f'tls = {{ ca = "{ca.cert}", cert = "{made.device.cert}", key = "{made.device.key}" }}'
            return f'kind = "mqtt"\nurl = "mqtts://{broker.address}"\nroutes."silver/s" = "out"\n{tls}'

        assert outcome(new_gateway, sink(made.old)) is None
        assert "subjectAltName=IP:127.0.0.1" in outcome(new_gateway, sink(made.ca))


@pytest.mark.parametrize("name", ["old", "self_signed"])
def test_postgres_set_up_by_its_manual_is_checked_as_sslmode_says(new_gateway, made, tmp_path, name):
    served = getattr(made, name)
    with postgres_with(tmp_path / "postgres", served) as postgres:
        url = postgres.start().url
        accepted = ["", "sslmode=allow", "sslmode=require"]
        accepted += [
            f"sslmode={it}&sslrootcert={served.cert}" for it in ("require", "verify-ca", "verify-full")
        ]
        for query in accepted:
            assert postgres_outcome(new_gateway, f"{url}?{query}") is None, query
        refused = ["sslmode=verify-ca", "sslrootcert=system"]
        refused += [f"sslmode={it}&sslrootcert={made.nameless.cert}" for it in ("allow", "prefer", "require")]
        for query in refused:
            assert "the server's certificate" in postgres_outcome(new_gateway, f"{url}?{query}"), query
        assert postgres.sql("select count(*) from events") == [(len(accepted),)]


def test_every_sslmode_that_checks_the_issuer_checks_the_host_name_too(new_gateway, made, tmp_path):
    with postgres_with(tmp_path / "postgres", made.elsewhere) as postgres:
        url = f"{postgres.start().url}?sslrootcert={made.ca.cert}"
        for mode in ("require", "verify-ca", "verify-full"):
            assert "not valid for name" in postgres_outcome(new_gateway, f"{url}&sslmode={mode}")
        by_name = url.replace("127.0.0.1", "elsewhere.test") + "&hostaddr=127.0.0.1&sslmode=verify-full"
        assert postgres_outcome(new_gateway, by_name) is None


def test_postgres_logs_us_in_by_the_certificate_in_the_url(new_gateway, made, tmp_path):
    with postgres_with(tmp_path / "postgres", made.old) as postgres:
        (postgres.home / "ca").write_text((made.shop.folder / "ca.crt").read_text())
        postgres.options.append(f"--ssl_ca_file={postgres.home}/ca")
        hba = postgres.home / "hba"
        hba.write_text("hostssl all device 127.0.0.1/32 cert\n" + hba.read_text())
        postgres.start().sql("create role device login superuser")
        url = f"postgres://device@{postgres.address}/postgres?sslmode=require"
        assert "client certificate" in postgres_outcome(new_gateway, url)
        assert (
            postgres_outcome(new_gateway, f"{url}&sslcert={made.device.cert}&sslkey={made.device.key}")
            is None
        )


@pytest.mark.parametrize(
    ("rule", "mode", "is_encrypted"),
    [
        ("host", "prefer", True),
        ("host", "allow", False),
        ("hostnossl", "prefer", False),
        ("hostssl", "allow", True),
    ],
)
def test_prefer_and_allow_choose_as_libpq_does(new_gateway, made, tmp_path, rule, mode, is_encrypted):
    with postgres_with(tmp_path / "postgres", made.old) as postgres:
        (postgres.home / "hba").write_text(f"{rule} all all 127.0.0.1/32 scram-sha-256\n")
        postgres.url += f"?sslmode={mode}"
        sink = f'[sinks.db]\nkind = "postgres"\nurl = "{postgres.start().url}"\nroutes."silver/s" = "events"'
        new_gateway(STREAM + sink).start().wait_for_state("sinks.db", "up")
        query = "select ssl from pg_stat_ssl join pg_stat_activity using (pid) where "
        assert postgres.sql(query + "pid = pg_backend_pid()") == [(is_encrypted,)]
        assert postgres.sql(query + "application_name = 'edgehost'") == [(is_encrypted,)]


@TLS_VERSIONS
def test_a_listener_serves_such_a_certificate_and_lets_in_only_pinned_ones(new_gateway, made, version):
    tls = f'tls = {{ cert = "{made.old.cert}", key = "{made.old.key}", ca = "{made.device.cert}" }}'
    source = f'[sources.in]\nkind = "mqtt"\nlisten = "${{MQTT_LISTEN}}"\nroutes = {{ s = "s" }}\n{tls}'
    gateway = new_gateway(f"{STREAM}{source}").start()

    def context_of(pair):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.maximum_version = version
        context.check_hostname = False
        context.load_verify_locations(made.ca.cert)
        if pair:
            context.load_cert_chain(pair.cert, pair.key)
        return context

    for count, stranger in enumerate([made.old_ecdsa, made.device_impostor, None], 1):
        with (
            socket.create_connection(("127.0.0.1", gateway.mqtt_port), 30) as plain,
            pytest.raises((ssl.SSLError, ConnectionError)),
        ):
            context_of(stranger).wrap_socket(plain).recv(1)
        gateway.wait_for(
            lambda count=count: gateway.part("sources.in")["counts"].get("failed_handshakes") == count,
            "a refusal",
        )
    if is_version_1(made.old_ecdsa):
        assert "the client's certificate (CN=127.0.0.1) is X.509 version 1" in gateway.log
    with device(
        gateway.mqtt_port, prepare=lambda client: client.tls_set_context(context_of(made.device))
    ) as it:
        publish(it, "s", [{"n": 1}])
    gateway.settle(s=1)


def test_a_key_that_is_not_the_certificates_is_a_mistake_in_the_config(new_gateway, made):
    gateway = new_gateway(f'{STREAM}[http]\ntls = {{ cert = "{made.old.cert}", key = "{made.device.key}" }}')
    assert "is not the key of the first certificate" in gateway.run("check", code=2).stderr
