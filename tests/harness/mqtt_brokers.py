"""Brokers other than a plain Mosquitto: amqtt, a scripted one, and a proxy that plays a bad link."""

import contextlib
import json
import math
import socket
import socketserver
import ssl
import struct
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from . import free_port, is_listening
from .mqtt import packet
from .servers import Mosquitto, Server


class Amqtt(Server):
    """It speaks only MQTT 3.1.1, and takes the properties of an MQTT 5 CONNECT for the start of a long id."""

    def __init__(self, folder):
        super().__init__(folder)
        self.websocket_port = free_port()

    def is_ready(self):
        return is_listening(self.websocket_port)

    def command(self):
        config = {
            "listeners": {
                "default": {"type": "tcp", "bind": self.address},
                "websockets": {"type": "ws", "bind": f"127.0.0.1:{self.websocket_port}"},
            },
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
        (self.folder / "amqtt.yaml").write_text(json.dumps(config))
        return [Path(sys.executable).parent / "amqtt", "-c", "amqtt.yaml"]


class WebSocketMosquitto(Mosquitto):
    """With a second listener, at `websocket_url`. With `pki`, that one takes only TLS.

    Mosquitto 2.0.11 stops writing to a WebSocket inside a message that fills the socket's buffer. So what
    it sends there must be small.
    """

    def __init__(self, folder, pki=None):
        super().__init__(folder)
        port = self.websocket_port = free_port()
        self.websocket_url = f"{'wss' if pki else 'ws'}://127.0.0.1:{port}/mqtt"
        self.settings += (f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4")
        if pki:
            self.settings += (f"certfile {pki.server_cert}", f"keyfile {pki.server_key}")

    def is_ready(self):
        return is_listening(self.websocket_port)


class _Listener(socketserver.ThreadingTCPServer):
    """Calls `serve` with each connection, in a thread of its own."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        self.address = f"127.0.0.1:{self.port}"

    def finish_request(self, request, _address):
        with contextlib.suppress(OSError, EOFError):
            self.serve(request)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Proxy(_Listener):
    """Closes the next `drops` connections after their first bytes, as a load balancer does in an outage."""

    def __init__(self, target_port, drops=0, bytes_per_second=math.inf):
        super().__init__()
        self.target_port = target_port
        self.drops = drops
        self.bytes_per_second = bytes_per_second

    def serve(self, client):
        if self.drops:
            self.drops -= 1
            client.recv(1000)
            return

        def copy(source, target):
            with contextlib.suppress(OSError):
                while data := source.recv(4096):
                    target.sendall(data)
                    time.sleep(len(data) / self.bytes_per_second)
                target.shutdown(socket.SHUT_WR)

        with socket.create_connection(("127.0.0.1", self.target_port)) as broker:
            threading.Thread(target=copy, args=(client, broker), daemon=True).start()
            copy(broker, client)


def properties(packet_type, **values):
    """MQTT 5 properties, packed by paho."""
    packed = Properties(packet_type)
    for name, value in values.items():
        setattr(packed, name, value)
    return bytes(packed.pack())


def puback(message, code=0, **values):
    reason = bytes([code]) + properties(PacketTypes.PUBACK, **values) if code else b""
    return packet(0x40, message.id + reason)


def disconnect(code, **values):
    return packet(0xE0, bytes([code]) + properties(PacketTypes.DISCONNECT, **values))


def _read_packet(stream):
    def read(count):
        data = stream.read(count)
        if len(data) < count:
            raise EOFError
        return data

    first_byte = read(1)[0]
    length = 0
    for shift in (0, 7, 14, 21):
        byte = read(1)[0]
        length |= (byte & 127) << shift
        if byte < 128:
            break
    return first_byte, read(length)


def _split_text(data):
    (length,) = struct.unpack(">H", data[:2])
    return data[2 : 2 + length].decode(), data[2 + length :]


class ScriptedBroker(_Listener):
    """For what no broker on this machine does. It passes no message on.

    As AWS IoT Core documents, it sends no SUBACK for QoS 2, and takes at most 8 filters in a SUBSCRIBE.
    `connack` holds the properties of its CONNACK. `on_publish` returns the answer to a message.
    """

    def __init__(self, levels=(4, 5), code=0, pki=None, alpn=None, **connack):
        """It closes the connection on a protocol level that is not in `levels`, or without the `alpn`."""
        super().__init__()
        self.levels = levels
        self.code = code
        self.connack = connack
        self.alpn = alpn
        self.on_publish = puback
        self.after_suback = b""
        self.logins, self.subscribes, self.messages = [], [], []
        self.tls = None
        if pki:
            self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.tls.load_cert_chain(pki.server_cert, pki.server_key)
            self.tls.set_alpn_protocols([alpn])

    def serve(self, connection):
        if not self.tls:
            self._converse(connection)
            return
        with self.tls.wrap_socket(connection, server_side=True) as secured:
            if secured.selected_alpn_protocol() == self.alpn:
                self._converse(secured)

    def _converse(self, connection):
        with connection.makefile("rb") as stream:
            level = _read_packet(stream)[1][6]
            self.logins.append(level)
            if level not in self.levels:
                return
            limits = properties(PacketTypes.CONNACK, **self.connack) if level == 5 else b""
            connection.sendall(packet(0x20, bytes([0, self.code]) + limits))
            while not self.code:
                answer = self._answer(*_read_packet(stream), level)
                connection.sendall(answer)
                if answer.startswith(b"\xe0"):
                    # Reading on keeps the DISCONNECT from being overtaken by a reset.
                    stream.read()

    def _answer(self, first_byte, body, level):
        def without_properties(data):
            return data[Properties(PacketTypes.PUBLISH).unpack(data)[1] :] if level == 5 else data

        kind = first_byte >> 4
        if kind == PacketTypes.PINGREQ:
            return packet(0xD0, b"")
        if kind == PacketTypes.PUBLISH:
            topic, rest = _split_text(body)
            message = SimpleNamespace(topic=topic, id=rest[:2], payload=without_properties(rest[2:]))
            self.messages.append(message)
            return self.on_publish(message)
        if kind != PacketTypes.SUBSCRIBE:
            raise EOFError
        filters, rest = {}, without_properties(body[2:])
        while rest:
            name, rest = _split_text(rest)
            filters[name], rest = rest[0] & 3, rest[1:]
        self.subscribes.append(SimpleNamespace(filters=filters, size=len(packet(first_byte, body))))
        if len(filters) > 8:
            raise EOFError
        if 2 in filters.values():
            return b""
        return packet(0x90, body[:2] + b"\0" * (level == 5) + bytes(filters.values())) + self.after_suback
