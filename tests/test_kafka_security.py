"""The Kafka sink and source against a broker that wants TLS, a client's certificate, or a login."""

import pytest
from harness.workers import events, numbers, worker_config

MECHANISMS = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]


def relay(new_gateway, kafka, address, options):
    """A gateway that reads one topic and writes another, both at `address`. Returns it and the second."""
    source_topic = kafka.topic()
    sink_topic = kafka.topic()
    kafka.produce(source_topic, events([1]))
    lines = "\n".join(f'options."{name}" = "{value}"' for name, value in options.items())
    sink = f"""
        [sinks.k]
        kind = "kafka"
        brokers = "{address}"
        routes = {{ "bronze/s" = "{sink_topic}" }}
        {lines}
    """
    return new_gateway(worker_config(address, {source_topic: "s"}, lines, more=sink)), sink_topic


def assert_down_because(gateway, words):
    """Both the source and the sink, which gets an event to send, say so in `status`."""

    def both_say_so():
        parts = gateway.status()["parts"]
        both = [parts["sources.bus"], parts["sinks.k"]]
        return all(part["state"] == "down" and words in part["detail"] for part in both)

    gateway.start().post("s", {"n": 0})
    gateway.wait_for(both_say_so, f"the source and the sink to be down with {words!r}", 120)
    gateway.kill()


def assert_nothing_was_lost(gateway, kafka, sink_topic):
    """Both the event that waited and the topic's record get through."""
    gateway.run("--once")
    assert numbers(gateway.lake) == [0, 1]
    assert sorted(record.value() for record in kafka.read(sink_topic)) == [b'{"n": 0}', b'{"n": 1}']


def test_tls_takes_only_a_broker_that_the_ca_vouches_for(new_gateway, secure_kafka, pki):
    options = {"security.protocol": "SSL", "ssl.ca.location": "${CA}"}
    gateway, sink_topic = relay(new_gateway, secure_kafka, secure_kafka.tls_address, options)
    gateway.env["CA"] = pki.other_ca
    assert_down_because(gateway, "certificate verify failed")
    gateway.env["CA"] = pki.ca
    assert_nothing_was_lost(gateway, secure_kafka, sink_topic)


def test_a_broker_that_wants_a_certificate_gets_it(new_gateway, secure_kafka, pki):
    options = {"security.protocol": "SSL", "ssl.ca.location": pki.ca}
    gateway, sink_topic = relay(new_gateway, secure_kafka, secure_kafka.mutual_tls_address, options)
    assert_down_because(gateway, secure_kafka.mutual_tls_address)
    identity = f"""
        options."ssl.certificate.location" = "{pki.client_cert}"
        options."ssl.key.location" = "{pki.client_key}"
    """
    anchor = 'options."security.protocol"'
    gateway.configure(gateway.config.replace(anchor, identity + anchor))
    assert_nothing_was_lost(gateway, secure_kafka, sink_topic)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_a_login_needs_the_right_password_and_none_is_logged(new_gateway, secure_kafka, pki, mechanism):
    options = {
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": pki.ca,
        "sasl.mechanism": mechanism,
        "sasl.username": secure_kafka.username,
        "sasl.password": "${PASSWORD}",
    }
    gateway, sink_topic = relay(new_gateway, secure_kafka, secure_kafka.sasl_address, options)
    gateway.env["PASSWORD"] = "wrong-word"
    assert_down_because(gateway, "SASL authentication error")
    gateway.env["PASSWORD"] = secure_kafka.password
    assert_nothing_was_lost(gateway, secure_kafka, sink_topic)
    gateway.start().wait_for_state("sources.bus", "up")
    gateway.stop()
    assert "wrong-word" not in gateway.log and secure_kafka.password not in gateway.log
