import contextlib
import gzip
import json
import os
import resource
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

STREAM = '[streams.s.columns]\nn = "long"\n'
MIB = 1 << 20


def padded(size):
    return '{"pad":"' + "x" * (size - 10) + '"}'


def test_objects_arrays_ndjson_gzip_and_chunks_are_accepted(new_gateway):
    gateway = new_gateway(STREAM).start()
    assert gateway.post("s", '{"n": 0}').json() == {"accepted": 1}
    assert gateway.post("s", json.dumps([{"n": 1}, {"n": 2}], indent=2)).json() == {"accepted": 2}
    assert gateway.post("s", "[]").json() == {"accepted": 0}
    gateway.post("s", gzip.compress(b'{"n": 3}\n{"n": 4}\n'), headers={"Content-Encoding": "gzip"})
    gateway.post("s", iter([b'{"n"', b": 5}"]))
    gateway.post("s", '{"n": 6}'.encode("utf-16"))
    gateway.settle(s=7)
    assert gateway.lake.column("silver/s", "n") == list(range(7))
    counts = requests.get(f"{gateway.url}/v1/status").json()["streams"]["s"]
    assert counts == {"accepted": 7, "written": 7, "filtered": 0, "rejected": 0, "pending": 0}


def test_a_refused_request_says_why_and_accepts_nothing(new_gateway):
    gateway = new_gateway(STREAM.replace(".s.", ".traffic.")).start()
    zipped = {"Content-Encoding": "gzip"}
    for stream, body, headers, code, words in [
        ("trafic", "{}", {}, 404, 'did you mean "traffic"'),
        ("traffic", " \n", {}, 400, "empty"),
        ("traffic", "{}", zipped, 400, "gzip"),
        ("traffic", gzip.compress(b'{"n": 1}\n' * 999)[:-9], zipped, 400, "gzip"),
        ("traffic", "x\n1", {"Content-Type": "text/csv"}, 400, "header"),
        ("traffic", ["{}", padded(MIB + 1)], {}, 413, "1 MiB"),
        ("traffic", b" " * (16 * MIB + 1), {}, 413, "16 MiB"),
        ("traffic", gzip.compress(b" " * 200 * MIB, 1), zipped, 413, "16 MiB"),
        ("traffic", "{}", {"Origin": "https://example.com"}, 403, "other sites"),
        ("traffic", "{}", {"Host": "rebound.example.com"}, 403, "host names"),
    ]:
        assert words in gateway.post(stream, body, code, headers=headers).json()["error"]
    assert "POST" in requests.get(f"{gateway.url}/v1/streams/traffic").json()["error"]
    assert gateway.counts("traffic")["accepted"] == 0

    gateway.post("traffic", "".join([padded(MIB) + "\n"] * 15 + [padded(MIB - 15)]))
    gateway.settle(traffic=16)
    assert gateway.counts("traffic")["written"] == 16


def test_a_token_and_tls_guard_the_listener(new_gateway, pki):
    tls = f'tls = {{ cert = "{pki.server_cert}", key = "{pki.server_key}" }}'
    gateway = new_gateway(f'{STREAM}[http]\ntoken = "open-sesame"\n{tls}').start()
    with pytest.raises(requests.ConnectionError):
        gateway.post("s", {"n": 0})
    gateway.url = gateway.url.replace("http:", "https:")
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        assert "token" in gateway.post("s", {"n": 1}, 401, headers=headers, verify=pki.ca).json()["error"]
    codes = [
        requests.get(gateway.url + path, verify=pki.ca).status_code for path in ("/v1/status", "/healthz")
    ]
    assert codes == [401, 200]
    gateway.post("s", {"n": 2}, headers={"Authorization": "Bearer open-sesame"}, verify=pki.ca)
    gateway.settle(s=1)
    assert gateway.lake.column("silver/s", "n") == [2]
    assert "open-sesame" not in gateway.log


def test_an_idempotency_key_makes_a_retry_harmless_across_restarts(new_gateway):
    gateway = new_gateway(f'{STREAM}[streams.t]\n[lake]\ncommit_every = "1h"').start()

    def send(_=None, stream="s"):
        return gateway.post(stream, [{"n": 1}, {"n": 2}], headers={"Idempotency-Key": "k"}).json()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(send, range(8))) == [{"accepted": 2}] * 8
    # From the journal, and then from the checkpoint.
    for end in (gateway.kill, gateway.stop):
        end()
        gateway.start()
        assert send() == {"accepted": 2}
    assert (
        "another body" in gateway.post("s", {"n": 3}, 400, headers={"Idempotency-Key": "k"}).json()["error"]
    )
    send(stream="t")
    gateway.stop()
    assert gateway.lake.column("silver/s", "n") == [1, 2]
    assert gateway.counts("t")["written"] == 2


def test_a_used_up_disk_limit_pushes_back_until_the_lake_returns(new_gateway):
    gateway = new_gateway(f'disk_limit = "2MiB"\n{STREAM}')
    (gateway.folder / "lake").write_text("a file where the folder should be")
    gateway.start()
    assert "never" in gateway.post("s", padded(MIB), 413).json()["error"]
    accepted = []

    def is_full():
        answer = gateway.post("s", {"n": len(accepted), "noise": os.urandom(12_000).hex()}, None)
        if answer.ok:
            accepted.append(len(accepted))
            return False
        assert (answer.status_code, answer.headers["Retry-After"]) == (503, "1")
        assert "disk_limit" in answer.json()["error"]
        is_ready = requests.get(f"{gateway.url}/readyz").ok
        return not is_ready and gateway.status()["disk"]["used_bytes"] > 1.7 * MIB

    gateway.wait_for(is_full, "a full budget")
    files = [*gateway.data_dir.glob("journal/*"), *gateway.data_dir.glob("outbox/*")]
    assert sum(path.stat().st_size for path in files if path.exists()) <= 2 * MIB

    (gateway.folder / "lake").unlink()
    gateway.settle(s=len(accepted))
    gateway.post("s", {"n": len(accepted)})
    gateway.stop()
    assert gateway.lake.column("silver/s", "n") == [*accepted, len(accepted)]


def test_a_write_that_fails_is_refused_and_later_ones_work(new_gateway):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (MIB // 2, MIB // 2))

    gateway = new_gateway(STREAM).start(preexec_fn=limit_file_size, restore_signals=False)
    gateway.post("s", {"n": 1})
    key = {"Idempotency-Key": "k"}
    assert (
        "cannot be written" in gateway.post("s", ['{"n": 2}', padded(MIB)], 503, headers=key).json()["error"]
    )
    gateway.wait_for(lambda: requests.get(f"{gateway.url}/readyz").ok, "readiness")
    gateway.post("s", {"n": 3}, headers=key)
    gateway.kill()
    gateway.start().settle(s=2)
    rows = gateway.lake.rows("silver/s")
    assert [(row["n"], row["_seq"]) for row in rows] == [(1, 0), (3, 0)]


def test_connections_beyond_the_limit_are_turned_away(new_gateway):
    gateway = new_gateway(f"{STREAM}[http]\nmax_connections = 2").start()
    with socket.create_connection(("127.0.0.1", gateway.http_port)):
        with (
            socket.create_connection(("127.0.0.1", gateway.http_port)),
            pytest.raises(requests.ConnectionError),
        ):
            gateway.post("s", {"n": 1})
        gateway.wait_for(lambda: "max_connections is 2" in gateway.log, "the log line")

    def is_served():
        with contextlib.suppress(requests.ConnectionError):
            return gateway.post("s", {"n": 2})

    gateway.wait_for(is_served, "the places to be free again")
    gateway.settle(s=1)
