"""Kafka's wire: TLS and SASL PLAIN in front of the test broker, and requests that no client would send."""

import contextlib
import socket
import socketserver
import ssl
import struct
import threading

PRODUCE, LEAVE_GROUP, SASL_HANDSHAKE, API_VERSIONS, SASL_AUTHENTICATE = 0, 13, 17, 18, 36


def _read_frame(stream):
    head = stream.read(4)
    return stream.read(struct.unpack(">i", head)[0]) if head else None


def _frame(body):
    return struct.pack(">i", len(body)) + body


def _with_sasl(reply):
    """An ApiVersions reply of version 3, with the two SASL calls listed first."""
    count, entries = reply[6], reply[7:]
    others = [entries[at : at + 7] for at in range(0, (count - 1) * 7, 7)]
    others = [
        it for it in others if struct.unpack(">h", it[:2])[0] not in (SASL_HANDSHAKE, SASL_AUTHENTICATE)
    ]
    added = [struct.pack(">hhhb", SASL_HANDSHAKE, 0, 1, 0), struct.pack(">hhhb", SASL_AUTHENTICATE, 0, 0, 0)]
    return reply[:6] + bytes([len(others) + 3]) + b"".join(added + others) + entries[(count - 1) * 7 :]


def _text(text):
    return struct.pack(">h", len(text)) + text.encode()


def _call(kafka, call, version, body):
    with socket.create_connection(("127.0.0.1", kafka.port)) as connection:
        connection.sendall(_frame(struct.pack(">hhih", call, version, 1, 0) + body))
        return _read_frame(connection.makefile("rb"))[4:]


def _crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def produce_raw(kafka, topic, value, headers):
    """One record of under 64 bytes, whose headers' names may be any bytes."""

    def sized(data):
        return bytes([2 * len(data)]) + data

    pairs = b"".join(sized(name) + sized(text) for name, text in headers)
    record = sized(b"\0\0\0\1" + sized(value) + bytes([2 * len(headers)]) + pairs)
    summed = struct.pack(">hiqqqhii", 0, 0, 0, 0, -1, -1, -1, 1) + record
    batch = bytes(8) + _frame(struct.pack(">ibI", 0, 2, _crc32c(summed)) + summed)
    body = struct.pack(">hhii", -1, 1, 5000, 1) + _text(topic) + struct.pack(">ii", 1, 0) + _frame(batch)
    _call(kafka, PRODUCE, 3, body)


def leave_group(kafka, group, member):
    assert _call(kafka, LEAVE_GROUP, 0, _text(group) + _text(member)) == bytes(2)


class SecureKafka(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, kafka, pki, username, password):
        super().__init__(("127.0.0.1", 0), None)
        self.kafka, self.login = kafka, f"\0{username}\0{password}".encode()
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.tls.load_cert_chain(pki.server_cert, pki.server_key)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, request, _):
        with (
            contextlib.suppress(OSError),
            self.tls.wrap_socket(request, server_side=True) as client,
            socket.create_connection(("127.0.0.1", self.kafka.port)) as broker,
        ):
            self._relay(client, broker)

    def _relay(self, client, broker):
        requests, replies, logged_in = client.makefile("rb"), broker.makefile("rb"), False
        theirs, ours = (
            b"127.0.0.1" + struct.pack(">i", port) for port in (self.kafka.port, self.server_address[1])
        )
        while request := _read_frame(requests):
            call, correlation = struct.unpack(">h", request[:2])[0], request[4:8]
            if call == SASL_HANDSHAKE:
                reply = correlation + struct.pack(">hih", 0, 1, 5) + b"PLAIN"
            elif call == SASL_AUTHENTICATE:
                logged_in = request.endswith(self.login)
                reply = correlation + struct.pack(">hhi", 0 if logged_in else 58, -1, 0)
            elif call == API_VERSIONS or logged_in:
                broker.sendall(_frame(request))
                reply = _read_frame(replies).replace(theirs, ours)
                reply = _with_sasl(reply) if call == API_VERSIONS else reply
            else:
                return
            client.sendall(_frame(reply))
