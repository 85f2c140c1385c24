"""MQTT clients: paho, and raw packets for what a well-behaved library will not do."""

import contextlib
import json
import socket
import struct

import paho.mqtt.client as paho

from . import wait_for

VERSIONS = {"3.1.1": paho.MQTTv311, "5": paho.MQTTv5}


@contextlib.contextmanager
def device(port, version="3.1.1", prepare=lambda client: None, client_id="", **connect):
    """A connected paho client. Its `verdict` is the answer to its login."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id, protocol=VERSIONS[version])
    client.verdict, client.disconnects = None, []

    def on_connect(_client, _data, flags, code, _properties):
        client.session_present, client.verdict = flags.session_present, code

    client.on_connect = on_connect
    client.on_disconnect = lambda _client, _data, _flags, code, _props: client.disconnects.append(code)
    prepare(client)
    client.connect("127.0.0.1", port, **connect)
    client.loop_start()
    try:
        wait_for(lambda: client.verdict is not None, "a CONNACK")
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


@contextlib.contextmanager
def watcher(broker, topic, version="3.1.1", kept=False):
    """A subscribed client, with its `messages`. In 3.1.1, `kept` has the broker keep its session."""
    granted = []

    def prepare(client):
        client.messages = []
        client.on_message = lambda _client, _data, message: client.messages.append(message)
        client.on_subscribe = lambda *_: granted.append(True)
        if kept:
            client._clean_session = False

    with device(broker.port, version, prepare, "watcher") as client:
        client.subscribe(topic, 1)
        wait_for(lambda: granted, "a SUBACK")
        yield client


def publish(client, topic, payloads, qos=1, **options):
    """Returns when every payload is acknowledged."""
    payloads = [json.dumps(it) if isinstance(it, dict) else it for it in payloads]
    sent = [client.publish(topic, payload, qos, **options) for payload in payloads]
    wait_for(lambda: all(message.is_published() for message in sent), "acknowledgements")


def _text(text):
    return struct.pack(">H", len(text)) + text.encode()


def packet(first_byte, body):
    length, size = b"", len(body)
    while size > 127:
        length, size = length + bytes([size & 127 | 128]), size >> 7
    return bytes([first_byte]) + length + bytes([size]) + body


class RawDevice:
    """MQTT 3.1.1, one packet at a time."""

    def __init__(self, port, client_id="raw", clean=False, keep_alive=60):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        flags = struct.pack(">BBH", 4, 2 * clean, keep_alive)
        self.socket.sendall(packet(0x10, _text("MQTT") + flags + _text(client_id)))
        kind, (self.session_present, code) = self.receive()
        assert (kind, code) == (0x20, 0)

    def receive(self):
        """The next packet, which is short; None when the connection is closed."""
        head = self.socket.recv(2, socket.MSG_WAITALL)
        return (head[0], self.socket.recv(head[1], socket.MSG_WAITALL)) if head else None

    def send(self, topic, payload, qos, packet_id):
        self.socket.sendall(packet(0x30 | qos << 1, _text(topic) + struct.pack(">H", packet_id) + payload))

    def publish(self, topic, payload, qos, packet_id):
        self.send(topic, payload, qos, packet_id)
        assert self.receive() == ({1: 0x40, 2: 0x50}[qos], struct.pack(">H", packet_id))

    def release(self, packet_id):
        self.socket.sendall(packet(0x62, struct.pack(">H", packet_id)))
        assert self.receive() == (0x70, struct.pack(">H", packet_id))
