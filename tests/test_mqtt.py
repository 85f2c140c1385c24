import json
import random
import socket
import subprocess

import pytest
from harness import wait_for
from harness.mqtt import VERSIONS, RawDevice, device, packet, publish
from harness.servers import Mosquitto
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

STREAMS = """
[streams.s.columns]
n = "long"
field_id = "string"
value = "string"
[streams.other.columns]
n = "long"
"""
ROUTES = '{ "farm/#" = "other", "farm/{field_id}/soil" = "s", "+/+/soil" = "other", "s" = "s" }'


def source(where, routes=ROUTES):
    return f'{STREAMS}[sources.m]\nkind = "mqtt"\nroutes = {routes}\n{where}\n'


LISTEN = 'listen = "${MQTT_LISTEN}"'


def subscribed(gateway):
    gateway.start().wait_for_state("sources.m", "up")
    return gateway


@pytest.fixture(
    params=[(role, version) for role in ("listener", "client") for version in VERSIONS], ids="-".join
)
def receiver(request, new_gateway):
    """A gateway that receives as a listener or through a broker, and a device that publishes to it."""
    role, version = request.param
    if role == "listener":
        gateway = subscribed(new_gateway(source(LISTEN)))
        port = gateway.mqtt_port
    else:
        port = request.getfixturevalue("broker").port
        gateway = subscribed(new_gateway(source(f'url = "mqtt://127.0.0.1:{port}"\nversion = "{version}"')))
    with device(port, version) as client:
        yield gateway, client, version


def test_every_qos_and_route_is_stored_once_with_its_topic_and_properties(receiver):
    gateway, client, version = receiver
    properties = Properties(PacketTypes.PUBLISH) if version == "5" else None
    if properties:
        properties.UserProperty = [("unit", 'µg"'), ("tag", "a"), ("tag", "b")]
    for qos in (0, 1, 2):
        publish(
            client, "farm/north é/soil", [{"n": qos * 50 + n} for n in range(50)], qos, properties=properties
        )
    publish(client, "nobody/listens", [{"n": -1}])
    publish(client, "farm/north/air", [{"n": 1}])
    gateway.settle(s=150, other=1)

    assert sorted(gateway.lake.column("silver/s", "n")) == list(range(150))
    assert set(gateway.lake.column("silver/s", "field_id")) == {"north é"}
    row = gateway.lake.rows("bronze/s")[0]
    assert (row["source"], row["topic"], row["context"]) == (
        "m",
        "farm/north é/soil",
        '{"field_id":"north é"}',
    )
    assert json.loads(row["headers"] or "null") == (properties and {"unit": 'µg"', "tag": ["a", "b"]})


def test_odd_messages_become_rows_or_rejects_and_the_source_goes_on(receiver):
    gateway, client, _ = receiver
    noise = random.Random(1).randbytes(5000)
    large = json.dumps({"n": 1, "pad": "x" * 200_000}).encode()
    too_large = json.dumps({"pad": "x" * (1 << 20)}).encode()
    single = [b"21.5", b"ON", b"", noise, large, too_large, b'\xef\xbb\xbf{"n": 2}\n\x00']
    publish(client, "s", [*single, b'[{"n": 3}, {"n": 4}]'])
    gateway.settle(s=9)

    rows = gateway.lake.rows("silver/s")
    assert [row["value"] or row["n"] for row in rows] == ["21.5", "ON", 1, 2, 3, 4]
    assert gateway.lake.column("bronze/s", "payload")[:7] == single
    reasons = gateway.lake.column("rejects/s", "reason")
    assert all(words in reason for words, reason in zip(["empty", "UTF-8", "1 MiB"], reasons, strict=True))
    assert client.disconnects == []


def test_a_message_over_the_limit_is_cut_and_rejected_and_the_next_is_taken(new_gateway):
    gateway = subscribed(new_gateway(source(LISTEN)))
    raw = RawDevice(gateway.mqtt_port)
    raw.send("s", b'{"n": 1}\n' * 2_000_000, 1, 1)
    raw.send("s", b'{"n": 2}', 1, 2)
    assert [raw.receive(), raw.receive()] == [(0x40, b"\0\1"), (0x40, b"\0\2")]
    gateway.settle(s=2)
    assert gateway.lake.column("silver/s", "n") == [2]
    assert gateway.lake.column("bronze/s", "headers") == ['{"edgehost-truncated":"true"}', None]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_device_that_subscribes_pings_and_has_a_will_stays_connected(new_gateway, version):
    gateway = subscribed(new_gateway(source(LISTEN)))
    answers, lines = [], []

    def prepare(client):
        client.will_set("s", "offline", 1, retain=True)
        client.on_subscribe = client.on_unsubscribe = lambda *args: answers.append(args[3])
        client.on_log = lambda *args: lines.append(args[3])

    with device(gateway.mqtt_port, version, prepare, keepalive=1) as client:
        client.subscribe([("cmd/#", 1), ("other", 2)])
        client.unsubscribe("other")
        wait_for(lambda: len(answers) == 2 and "Received PINGRESP" in lines, "answers")
        publish(client, "s", [{"n": 1}], retain=True)
        assert not any(code.is_failure for code in answers[0]) and client.disconnects == []
    gateway.settle(s=1)
    assert "dropped_connections" not in gateway.part("sources.m")["counts"]


@pytest.mark.parametrize("version", VERSIONS)
def test_the_listener_takes_a_password_over_tls(new_gateway, pki, version):
    tls = f'tls = {{ cert = "{pki.server_cert}", key = "{pki.server_key}" }}'
    gateway = subscribed(new_gateway(source(f'{LISTEN}\nusername = "u"\npassword = "hunter2"\n{tls}')))
    for login, is_refused in [(("u", "guess"), True), (("x", "hunter2"), True), (("u", "hunter2"), False)]:

        def prepare(client, login=login):
            client.tls_set(pki.ca)
            client.username_pw_set(*login)

        with device(gateway.mqtt_port, version, prepare) as client:
            assert client.verdict.is_failure == is_refused
            if not is_refused:
                publish(client, "s", [{"n": 1}])
    gateway.settle(s=1)
    assert "wrong user name or password" in gateway.log and "hunter2" not in gateway.log


def test_qos_2_is_exactly_once_across_restarts(new_gateway):
    gateway = subscribed(new_gateway(source(LISTEN)))
    RawDevice(gateway.mqtt_port).publish("s", b'{"n": 1}', 2, 7)
    for end in (gateway.kill, gateway.stop):
        end()
        raw = RawDevice(gateway.start().mqtt_port)
        assert raw.session_present
        raw.publish("s", b'{"n": 1}', 2, 7)
    raw.release(7)
    gateway.kill()
    gateway.start().settle(s=1)

    # Once released, and in a new session, the same id and bytes are a new event.
    RawDevice(gateway.mqtt_port).publish("s", b'{"n": 1}', 2, 7)
    RawDevice(gateway.mqtt_port, clean=True).publish("s", b'{"n": 1}', 2, 7)
    gateway.settle(s=3)


def test_large_properties_are_not_multiplied_by_a_message_s_events(new_gateway):
    gateway = subscribed(new_gateway(source(LISTEN)))
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = [("large", "x" * 60_000)]
    with device(gateway.mqtt_port, "5") as client:
        publish(client, "s", [json.dumps([{}] * count) for count in (200, 400)], properties=properties)
    gateway.settle(s=201)
    assert gateway.counts("s")["rejected"] == 1


def test_an_mqtt_5_session_that_starts_clean_is_kept_if_it_has_an_expiry(new_gateway):
    gateway = subscribed(new_gateway(source(LISTEN)))
    properties = Properties(PacketTypes.CONNECT)
    properties.SessionExpiryInterval = 3600
    for clean_start in (True, False):
        with device(
            gateway.mqtt_port, "5", client_id="d", clean_start=clean_start, properties=properties
        ) as it:
            assert it.session_present != clean_start


def session_is_present(gateway, expiry_seconds=None, expiry_at_disconnect=None):
    """Connects in MQTT 5 without Clean Start, and leaves again."""

    def expiry(seconds):
        return b"\0" if seconds is None else b"\5\x11" + seconds.to_bytes(4)

    with socket.create_connection(("127.0.0.1", gateway.mqtt_port), timeout=30) as connection:
        connection.sendall(packet(0x10, b"\0\4MQTT\5\0\0\x3c" + expiry(expiry_seconds) + b"\0\1d"))
        connection.sendall(packet(0xE0, b"\0" + expiry(expiry_at_disconnect)))
        connack = connection.makefile("rb").read()
    assert (connack[0], connack[3]) == (0x20, 0)
    return connack[2] == 1


def test_an_mqtt_5_session_with_no_expiry_ends_with_its_connection(new_gateway):
    gateway = subscribed(new_gateway(source(LISTEN)))
    assert not session_is_present(gateway)
    assert not session_is_present(gateway, 3600)
    assert session_is_present(gateway, 0)
    assert not session_is_present(gateway, 3600)
    assert session_is_present(gateway, 3600, expiry_at_disconnect=0)
    assert not session_is_present(gateway)


def test_a_device_may_speak_mqtt_3_1(new_gateway):
    gateway = subscribed(new_gateway(source(f'{LISTEN}\nusername = "u"\npassword = "p"')))
    command = ["mosquitto_pub", "-V", "31", "-h", "127.0.0.1", "-p", str(gateway.mqtt_port), "-t", "s"]
    command += ["-u", "u", "-i", "old", "-c", "--will-topic", "gone", "--will-payload", "1"]
    for qos in "012":
        subprocess.run([*command, "-P", "p", "-q", qos, "-m", f'{{"n": {qos}}}'], check=True, timeout=30)
    refused = subprocess.run([*command, "-P", "x", "-m", "{}"], capture_output=True, text=True, timeout=30)
    assert "bad user name or password" in refused.stderr
    gateway.settle(s=3)
    assert sorted(gateway.lake.column("silver/s", "n")) == [0, 1, 2]


@pytest.mark.parametrize("version", [None, "mqttv31", "mqttv50"])
def test_a_mosquitto_bridge_delivers_each_message_once(new_gateway, tmp_path, version):
    gateway = subscribed(new_gateway(source(LISTEN)))
    with Mosquitto(tmp_path / "mosquitto") as broker:
        broker.settings += ("connection edge", f"address 127.0.0.1:{gateway.mqtt_port}", "topic farm/# out 2")
        broker.settings += ("restart_timeout 1", *([f"bridge_protocol_version {version}"] if version else []))
        with device(broker.start().port) as client:
            publish(client, "farm/a/soil", [{"n": n} for n in range(50)], 2)
            gateway.settle(s=50)
            gateway.kill()
            publish(client, "farm/a/soil", [{"n": n} for n in range(50, 100)], 2)
            gateway.start().settle(s=100)
    # Once its window of 20 messages is full, Mosquitto may send a new one ahead of those that wait.
    assert sorted(gateway.lake.column("silver/s", "n")) == list(range(100))


@pytest.mark.parametrize("protocol", [b"\0\4MQTT\6", b"\0\4MQTT\3", b"\0\4MQTT\x85", b"\0\6MQIsdp\2"])
def test_any_other_protocol_level_gets_connack_1(new_gateway, protocol):
    gateway = subscribed(new_gateway(source(LISTEN)))
    with socket.create_connection(("127.0.0.1", gateway.mqtt_port), timeout=30) as connection:
        connection.sendall(packet(0x10, protocol + b"\2\0\x3c\0\1d"))
        assert connection.makefile("rb").read() == packet(0x20, b"\0\1")
    gateway.wait_for(lambda: f"protocol level {protocol[-1]:#04x}" in gateway.log, "the reason in the log")


def test_the_client_falls_back_to_3_1_1_when_a_broker_refuses_5(new_gateway):
    with socket.create_server(("127.0.0.1", 0)) as old_broker:
        old_broker.settimeout(30)
        new_gateway(source(f'url = "mqtt://127.0.0.1:{old_broker.getsockname()[1]}"')).start()
        for level in (b"\5", b"\4"):
            with old_broker.accept()[0] as connection:
                assert b"MQTT" + level in connection.recv(200)
                connection.sendall(packet(0x20, b"\0\1"))


def test_garbage_and_silence_end_only_their_own_connection(new_gateway):
    gateway = subscribed(new_gateway(source(LISTEN)))
    good = RawDevice(gateway.mqtt_port, "good")
    for garbage in (
        b"GET / HTTP/1.1\r\n\r\n" * 9,
        b"\xff" * 9,
        packet(0x10, b"\0\4MQTT\4"),
        b"\x10\xff\xff\xff\x7f",
    ):
        with socket.create_connection(("127.0.0.1", gateway.mqtt_port), timeout=30) as bad:
            bad.sendall(garbage)
            assert bad.recv(9) == b""
    assert RawDevice(gateway.mqtt_port, "silent", keep_alive=1).receive() is None
    good.publish("s", b'{"n": 1}', 1, 1)
    RawDevice(gateway.mqtt_port, "good")
    assert good.receive() is None, "a client id has one connection"


@pytest.mark.parametrize("version", VERSIONS)
def test_the_broker_keeps_messages_and_a_retained_one_is_stored_once(new_gateway, broker, version):
    gateway = new_gateway(source(f'url = "mqtt://{broker.address}"\nversion = "{version}"'))
    with device(broker.port) as client:
        publish(client, "farm/a/soil", [{"n": 1}], retain=True)
        subscribed(gateway).settle(s=1)
        publish(client, "farm/b/soil", [{"n": 2}, {"n": 2}], retain=True)
        gateway.settle(s=3)
        gateway.stop()
        publish(client, "s", [{"n": 3}, {"n": 4}])
    gateway.run("--once")
    assert gateway.lake.column("silver/s", "n") == [1, 2, 2, 3, 4]


def test_it_starts_without_the_broker_and_subscribes_again_after_one_forgets(new_gateway, tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        gateway = new_gateway(source(f'url = "mqtt://{broker.address}"')).start()
        for n in (1, 2):
            assert broker.address in gateway.wait_for_state("sources.m", "down")["detail"]
            broker.start()
            gateway.wait_for_state("sources.m", "up")
            with device(broker.port) as client:
                publish(client, "s", [{"n": n}])
            gateway.settle(s=n)
            broker.stop()
            (broker.folder / "mosquitto.db").unlink()
    assert "forgotten this session" in gateway.log


def test_changed_routes_replace_the_old_subscriptions(new_gateway, broker):
    url = f'url = "mqtt://{broker.address}"'
    gateway = subscribed(new_gateway(source(url, '{ "old/#" = "s" }')))
    gateway.stop()
    gateway.configure(source(url, '{ "new/#" = "s" }'))
    subscribed(gateway)
    with device(broker.port) as client:
        publish(client, "old/x", [{"n": 1}])
        publish(client, "new/x", [{"n": 2}])
    gateway.settle(s=1)
    assert gateway.lake.column("silver/s", "n") == [2]
    assert "unrouted" not in gateway.part("sources.m")["counts"]


def test_the_client_logs_in_with_a_password_and_a_certificate(new_gateway, pki, tmp_path):
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "passwords", "gw", "p@ss/word"], check=True)
    with Mosquitto(tmp_path / "mosquitto") as broker:
        broker.settings = [f"password_file {tmp_path}/passwords", "require_certificate true"]
        broker.settings += [f"cafile {pki.ca}", f"certfile {pki.server_cert}", f"keyfile {pki.server_key}"]
        broker.start()

        def gateway_with(password, ca):
            tls = f'tls = {{ ca = "{ca}", cert = "{pki.client_cert}", key = "{pki.client_key}" }}'
            return new_gateway(source(f'url = "mqtts://gw:{password}@{broker.address}"\n{tls}'))

        refusal = gateway_with("wrong-word", pki.ca).run("--once", code=1).stderr
        assert "check username and password" in refusal and "wrong-word" not in refusal
        assert "certificate" in gateway_with("p%40ss%2Fword", pki.other_ca).run("--once", code=1).stderr

        def prepare(client):
            client.tls_set(pki.ca, pki.client_cert, pki.client_key)
            client.username_pw_set("gw", "p@ss/word")

        gateway = subscribed(gateway_with("p%40ss%2Fword", pki.ca))
        with device(broker.port, prepare=prepare) as client:
            publish(client, "s", [{"n": 1}])
        gateway.settle(s=1)
