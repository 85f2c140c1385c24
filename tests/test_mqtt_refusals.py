"""What the MQTT sink does with rows that a broker will not take."""

import json
import signal

import pytest
from harness import wait_for
from harness.mqtt import watcher
from harness.mqtt_brokers import ScriptedBroker, disconnect, puback
from harness.servers import Mosquitto

STREAM = '[streams.s.columns]\nn = "long"\npad = "string"\n'


def config(broker, more=""):
    sink = f'[sinks.out]\nkind = "mqtt"\nurl = "mqtt://{broker.address}"\nroutes = {{ "silver/s" = "out" }}\n'
    return STREAM + sink + more


def events(count):
    return [{"n": n} for n in range(count)]


def number(message):
    return json.loads(message.payload)["n"]


def wait_for_numbers(messages, numbers):
    """Returns what has arrived, once it holds all of `numbers`."""
    wait_for(lambda: set(map(number, list(messages))) >= set(numbers), "the sink's messages")
    return [number(message) for message in messages]


def refused(gateway, *args):
    return [json.loads(line) for line in gateway.run("refused", "--json", *args).stdout.splitlines()]


def wait_until_down(gateway, words):
    def is_down():
        part = gateway.part("sinks.out")
        return part["state"] == "down" and words in part["detail"]

    gateway.wait_for(is_down, f"the sink to be down with {words!r}")


@pytest.fixture
def strict(tmp_path):
    """A Mosquitto that the test starts, after it has added to the settings."""
    with Mosquitto(tmp_path / "strict") as broker:
        yield broker


def restart_without_limits(broker):
    broker.stop()
    broker.settings = Mosquitto.settings
    broker.start()


def test_every_row_arrives_once_an_acl_is_mended(new_gateway, strict):
    acl = strict.folder / "acl"
    acl.write_text("topic read out\n")
    strict.settings += ("acl_file acl",)
    gateway = new_gateway(config(strict.start())).start()
    with watcher(strict, "out") as client:
        gateway.post("s", events(100))
        wait_until_down(gateway, "not authorized")
        gateway.wait_for(lambda: len(refused(gateway, "--all")) == 100, "the rows to be held")
        gateway.kill()
        wait_until_down(gateway.start(), "not authorized")

        acl.write_text("topic readwrite out\n")
        strict.process.send_signal(signal.SIGHUP)
        assert sorted(wait_for_numbers(client.messages, range(100))) == list(range(100))
    gateway.wait_for_state("sinks.out", "up")
    gateway.wait_for(lambda: refused(gateway, "--all") == [], "no row to be left")


@pytest.mark.parametrize(
    ("setting", "version", "words"),
    [
        ("retain_available false", "5", "set retain = false"),
        ("retain_available false", "3.1.1", "has refused the last"),
        ("max_qos 0", "5", "only QoS 0"),
    ],
)
def test_rows_wait_for_a_broker_that_can_take_none(new_gateway, strict, setting, version, words):
    # The watcher's session keeps what is published while it is away.
    with watcher(strict.start(), "out", kept=True):
        pass
    strict.stop()
    strict.settings += (setting,)
    gateway = new_gateway(config(strict.start(), f'retain = true\nversion = "{version}"')).start()
    gateway.post("s", events(5))
    wait_until_down(gateway, words)

    restart_without_limits(strict)
    with watcher(strict, "out", kept=True) as client:
        wait_for_numbers(client.messages, range(5))
    gateway.wait_for_state("sinks.out", "up")
    gateway.wait_for(lambda: refused(gateway, "--all") == [], "no row to be left")


@pytest.mark.parametrize(
    ("setting", "version", "words"),
    [
        ("max_packet_size 2000", "5", "limit of 2000 bytes"),
        ("message_size_limit 2000", "5", "packet too large"),
        ("max_packet_size 2000", "3.1.1", "hung up"),
    ],
)
def test_an_oversized_row_is_kept_and_can_be_sent_later(new_gateway, strict, setting, version, words):
    strict.settings += (setting,)
    gateway = new_gateway(config(strict.start(), f'version = "{version}"')).start()
    with watcher(strict, "out") as client:
        gateway.post("s", [{"n": 0}, {"n": 1, "pad": "x" * 900_000}, {"n": 2}])
        assert set(wait_for_numbers(client.messages, [0, 2])) == {0, 2}
    (kept,) = gateway.wait_for(lambda: refused(gateway), "the row to be listed")
    assert kept["row"]["n"] == 1 and words in kept["reason"]
    gateway.wait_for_state("sinks.out", "up")

    restart_without_limits(strict)
    with watcher(strict, "out") as client:
        gateway.run("refused", "--retry")
        assert wait_for_numbers(client.messages, [1]) == [1]
    assert refused(gateway) == []


@pytest.mark.parametrize("way", ["PUBACK", "DISCONNECT"])
def test_an_exceeded_quota_is_an_outage_and_no_refusal(new_gateway, way):
    def over_quota(message):
        remark = {"ReasonString": "until midnight"}
        return puback(message, 0x97, **remark) if way == "PUBACK" else disconnect(0x97, **remark)

    with ScriptedBroker() as broker:
        broker.on_publish = over_quota
        gateway = new_gateway(config(broker)).start()
        gateway.post("s", {"n": 0})
        wait_until_down(gateway, 'quota exceeded, "until midnight"')
        # More tries than a row gets when the broker hangs up on it.
        wait_for(lambda: len(broker.messages) > 8, "nine tries", 120)
        gateway.post("s", events(50)[1:])

        taken = []
        broker.on_publish = lambda message: taken.append(message) or puback(message)
        assert wait_for_numbers(taken, range(50)) == list(range(50))
        assert "refused" not in gateway.wait_for_state("sinks.out", "up")["counts"]
    assert refused(gateway, "--all") == []


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda _: disconnect(0x99, ReasonString="no 3"), 'payload format invalid, "no 3"'),
        (lambda message: puback(message, 0x83), "implementation specific error"),
    ],
    ids=["DISCONNECT", "PUBACK"],
)
def test_a_row_that_the_broker_never_takes_is_not_sent_for_ever(new_gateway, answer, words):
    with ScriptedBroker() as broker:
        broker.on_publish = lambda message: answer(message) if number(message) == 3 else puback(message)
        gateway = new_gateway(config(broker)).start()
        gateway.post("s", events(50))
        wait_for_numbers(broker.messages, range(50))
        (kept,) = gateway.wait_for(lambda: refused(gateway), "the row to be listed")
        assert kept["row"]["n"] == 3 and words in kept["reason"]
        assert gateway.wait_for_state("sinks.out", "up")["counts"]["delivered"] == 49


def test_no_more_messages_are_on_their_way_than_the_broker_allows(new_gateway):
    unacknowledged = []

    def acknowledge_in_threes(message):
        unacknowledged.append(message)
        return b"".join(puback(unacknowledged.pop()) for _ in range(3)) if len(unacknowledged) == 3 else b""

    with ScriptedBroker(ReceiveMaximum=3) as broker:
        broker.on_publish = acknowledge_in_threes
        new_gateway(config(broker)).load("s", events(30))
    assert [number(message) for message in broker.messages] == list(range(30))
    assert len({message.id for message in broker.messages}) == 3
