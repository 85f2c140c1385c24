"""The limits on connections and their time, and what a web page can reach. Memory is capped here too."""

import contextlib
import resource
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests
from harness import free_port, raw_http
from harness.machine import StoppedClock, capped_gateways
from harness.mqtt import RawDevice, packet
from harness.raw_http import answer, begin_post, connect, is_quiet, read_to_end

MIB, HOUR = 1 << 20, 3600


@pytest.fixture
def capped(new_gateway, monkeypatch, tmp_path):
    yield from capped_gateways(new_gateway, monkeypatch, tmp_path)


@pytest.fixture
def timed(capped, tmp_path):
    """Starts a gateway on a stopped clock. Its `move_to` lets time pass, up to a second since the start."""
    clock = StoppedClock(tmp_path)

    def start(config=""):
        gateway = capped(config, env=clock.env)

        def catch_up():
            # Requests wake its timers, and give it turns in which to read what was sent before.
            for _ in range(10):
                assert requests.get(f"{gateway.url}/healthz").ok

        def move_to(seconds):
            catch_up()
            clock.set(seconds)
            catch_up()

        gateway.move_to = move_to
        return gateway

    yield start
    clock.run_on()


def test_a_connection_that_says_nothing_is_closed_at_its_limit_and_not_before(timed, pki):
    tls_port, trust = free_port(), ssl.create_default_context(cafile=pki.ca)
    gateway = timed(f"""
        [sources.secure]
        kind = "mqtt"
        listen = "127.0.0.1:{tls_port}"
        routes = {{ "#" = "s" }}
        tls = {{ cert = "{pki.server_cert}", key = "{pki.server_key}" }}
    """)

    def stalled(port, first_bytes=b""):
        connection = connect(port)
        connection.sendall(first_bytes)
        return connection

    used, late_handshake = stalled(gateway.http_port, raw_http.head("s", 2) + b"{}"), connect(tls_port)
    assert answer(used)[0] == 200
    by_seconds = {
        10: [stalled(tls_port), stalled(tls_port, b"\x16\3\1\2\0\1")]
        + [stalled(gateway.mqtt_port), stalled(gateway.mqtt_port, b"\x10\x20\0\4MQ")],
        30: [RawDevice(gateway.mqtt_port, "kept alive", keep_alive=20).socket],
        75: [
            used,
            stalled(gateway.http_port),
            stalled(gateway.http_port, b"POST /v1/streams/s HTTP/1.1\r\nHo"),
        ],
        25 * HOUR: [RawDevice(gateway.mqtt_port, "without a keep-alive", keep_alive=0).socket],
    }
    gateway.move_to(9)
    assert trust.wrap_socket(late_handshake, server_hostname="127.0.0.1").version()
    for seconds, connections in by_seconds.items():
        gateway.move_to(seconds - 1)
        assert all(map(is_quiet, connections)), seconds
        gateway.move_to(seconds + 2)
        assert [read_to_end(it) for it in connections] == [b""] * len(connections)


def test_a_body_may_pause_for_15_seconds_and_take_5_minutes(timed):
    gateway = timed()
    paused, slow, endless = (begin_post(gateway.http_port, "s", size) for size in (99, 29 + 2, 99))
    for seconds in range(10, 300, 10):
        gateway.move_to(seconds)
        for connection in (slow, endless):
            connection.sendall(b" ")
        if seconds == 10:
            gateway.move_to(14)
            assert is_quiet(paused)
            gateway.move_to(16)
            gateway.move_to(19)
            status, words = answer(paused)
            assert status == 408 and "15s" in words
    gateway.move_to(299)
    slow.sendall(b"{}")
    endless.sendall(b" ")
    assert answer(slow) == (200, '{"accepted":1}') and is_quiet(endless)
    # A refused sender gets two seconds in which to finish.
    gateway.move_to(301)
    gateway.move_to(304)
    status, words = answer(endless)
    assert status == 408 and "300s" in words


def test_a_body_waits_while_32_mib_are_being_read_and_then_gets_503(timed):
    gateway, event = timed(), raw_http.head("s", 2) + b"{}"
    readers = [begin_post(gateway.http_port, "s", 16 * MIB) for _ in range(2)]
    refused, patient = connect(gateway.http_port), connect(gateway.http_port)
    refused.sendall(event)
    gateway.move_to(10)
    patient.sendall(event)
    for reader in readers:
        reader.sendall(b"{}")
    gateway.move_to(16)
    status, words = answer(refused)
    assert status == 503 and "32 MiB" in words and is_quiet(patient)
    for reader in readers:
        reader.sendall(b" " * (16 * MIB - 2))
    assert [answer(it)[0] for it in (*readers, patient)] == [200] * 3


def test_a_large_mqtt_message_waits_while_32_mib_are_being_read_and_a_small_one_does_not(capped):
    gateway, largest = capped(), packet(0x32, b"\0\1s\0\1{}".ljust(16 * MIB))
    first, second, large, small = (RawDevice(gateway.mqtt_port, name, keep_alive=0) for name in "abcd")
    # No socket holds this much, so they return only once the gateway is reading.
    for device in (first, second):
        device.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 16)
        device.socket.sendall(largest[:-1])
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(large.publish, "s", b"{}".ljust(100_000), 1, 1)
        for packet_id in range(1, 21):
            small.publish("s", b"{}", 1, packet_id)
        assert not waiting.done()
        for device in (first, second):
            device.socket.sendall(largest[-1:])
            assert device.receive() == (0x40, b"\0\1")
        waiting.result()
    gateway.settle(s=23)


def test_256_http_and_4096_mqtt_connections_are_served_and_the_next_is_closed(many_files, timed):
    gateway = timed()
    with contextlib.ExitStack() as held:
        # The stopped clock closes none of them, and each holds as much of a request as it may.
        for _ in range(256):
            browser = held.enter_context(connect(gateway.http_port))
            browser.sendall(b"GET /healthz HTTP/1.1\r\nPadding: " + b"x" * 100_000)
        for number in range(4096):
            device = RawDevice(gateway.mqtt_port, f"{number}", clean=True)
            held.enter_context(device.socket).sendall(packet(0x32, b"\0\1s\0\1{}".ljust(4096))[:-1])
        for port, most in ((gateway.http_port, 256), (gateway.mqtt_port, 4096)):
            assert read_to_end(held.enter_context(connect(port))) == b""
            gateway.wait_for(lambda most=most: f"max_connections is {most}" in gateway.log, "the log line")
        browser.sendall(b"\r\n\r\n")
        device.socket.sendall(b" ")
        assert (answer(browser)[0], device.receive()) == (200, (0x40, b"\0\1"))
    gateway.wait_for(
        lambda: len(list(Path(f"/proc/{gateway.process.pid}/fd").iterdir())) < 99, "them to close"
    )


@pytest.fixture
def many_files():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_web_page_can_neither_post_to_nor_read_from_a_loopback_gateway(capped):
    gateway = capped()
    port, paths = (
        gateway.http_port,
        {"POST": "/v1/streams/s", "GET": "/v1/status", "OPTIONS": "/v1/streams/s"},
    )

    def ask(method, **headers):
        reply = requests.request(method, gateway.url + paths[method], data="{}", headers=headers)
        assert not any(name.lower().startswith("access-control-") for name in reply.headers)
        return reply.status_code

    # Another site, a sandboxed frame or a file, and another server on this machine.
    origins = ["https://example.com", "null", "http://127.0.0.1", f"http://127.0.0.1:{port}.example.com"]
    # A name that its owner has pointed at loopback is the page's own origin.
    names = ["example.com", "localhost.example.com", "127.0.0.1.example.com", "a_b.example.com"]
    pages = [{"Origin": it} for it in origins] + [{"Host": f"{it}:{port}"} for it in names]
    pages += [{"Host": f"{it}:{port}", "Origin": f"http://{it}:{port}"} for it in names]
    # Browsers take these in a name, though a URI may not have them.
    pages += [{"Host": f"a{sign}b.example.com:{port}"} for sign in '{}`"']
    for page in pages:
        assert (ask("POST", **page), ask("GET", **page)) == (403, 403), page
        assert ask("OPTIONS", **page) in (403, 405)
    counts = gateway.part("http")["counts"]
    assert counts["refused_requests"] >= 2 * len(pages) and "refused_logins" not in counts
    for name in ("localhost", "LOCALHOST", "127.0.0.1", "[::1]"):
        assert (ask("POST", Host=f"{name}:{port}"), ask("GET", Host=f"{name}:{port}")) == (200, 200)
    gateway.settle(s=4)


def test_a_web_page_cannot_publish_by_posting_packets_to_the_mqtt_port(capped):
    gateway = capped()
    packets = packet(0x10, b"\0\4MQTT\4\2\0\0\0\1w") + packet(0x32, b"\0\1s\0\1{}")
    # "PO" reads as the start of a packet of 81 bytes, so the page tries to begin its own at each place after.
    for padding in range(100):
        with connect(gateway.mqtt_port) as page:
            page.sendall(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\n" + b"\0" * padding + packets * 4)
            assert read_to_end(page) == b""
    with connect(gateway.mqtt_port) as device:
        device.sendall(packets + packet(0xE0, b""))
        assert read_to_end(device).endswith(packet(0x40, b"\0\1"))
    gateway.settle(s=1)
