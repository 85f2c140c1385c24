"""The limits on sizes and numbers, from both sides, in a gateway whose memory the kernel caps."""

import gzip
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import raw_http
from harness.machine import capped_gateways
from harness.mqtt import RawDevice

KIB, MIB = 1 << 10, 1 << 20
ZIPPED, AS_CSV = {"Content-Encoding": "gzip"}, {"Content-Type": "text/csv"}
# A PUBLISH's topic "s" and packet id count towards its size.
MQTT_PAYLOAD_BYTES = 16 * MIB - 5


@pytest.fixture
def capped(new_gateway, monkeypatch, tmp_path):
    yield from capped_gateways(new_gateway, monkeypatch, tmp_path)


def padded(size):
    return b'{"pad":"' + b"x" * (size - 10) + b'"}'


def lines(size):
    """16 events in so many bytes."""
    return ((padded(MIB - 1) + b"\n") * 15) + padded(size - 15 * MIB)


def reasons(gateway):
    return [it for (it,) in gateway.lake.sql("select reason from t order by _seq", t="rejects/s")]


def sizes(gateway):
    query = "select octet_length(payload) from t order by _received_at, _seq"
    return [it for (it,) in gateway.lake.sql(query, t="bronze/s")]


def test_an_event_may_have_1_mib_by_any_way_in(capped):
    gateway = capped()
    gateway.post("s", padded(MIB))
    assert "1 MiB" in gateway.post("s", padded(MIB + 1), 413).json()["error"]
    device = RawDevice(gateway.mqtt_port)
    for size in (MIB, MIB + 1):
        device.publish("s", padded(size), 1, 1)
    gateway.load("s", [{"n": 1}, padded(MIB).decode(), padded(MIB + 1).decode()])
    gateway.settle(s=6)
    assert sizes(gateway) == [MIB, MIB, MIB + 1, 8, MIB, MIB + 1]
    assert ["1 MiB" in reason for reason in reasons(gateway)] == [True, True]


def test_a_body_may_have_16_mib_whether_announced_chunked_or_zipped(capped):
    gateway = capped()
    for pack, headers in [(bytes, {}), (lambda body: iter([body]), {}), (gzip.compress, ZIPPED)]:
        assert gateway.post("s", pack(lines(16 * MIB)), headers=headers).json() == {"accepted": 16}
        assert "16 MiB" in gateway.post("s", pack(lines(16 * MIB) + b"\n"), 413, headers=headers).text
    gateway.settle(s=48)


def test_gzip_bombs_at_once_are_each_refused(capped):
    gateway, bomb = capped(), gzip.compress(b"{}\n" * (8 * MIB)) * 40
    with ThreadPoolExecutor(24) as pool:
        answers = pool.map(lambda _: gateway.post("s", bomb, 413, headers=ZIPPED), range(24))
        assert all("16 MiB" in answer.text for answer in answers)
    (gateway.folder / "bomb").write_bytes(gzip.compress(b'{"n": "') + gzip.compress(b"x" * 16 * MIB) * 64)
    assert "16 MiB" in gateway.run("load", "s", "bomb", code=1).stderr
    gateway.settle(s=0)


def test_csv_may_grow_to_64_mib_as_json(capped):
    gateway, header = capped(), f"n,{'x' * (MIB // 16 - 32)}\n"
    assert gateway.post("s", header + "1,2\n" * 1024, headers=AS_CSV).json() == {"accepted": 1024}
    for rows in (1025, 1_000_000):
        assert "64 MiB" in gateway.post("s", header + "1,2\n" * rows, 413, headers=AS_CSV).text
    gateway.settle(s=1024)


def test_an_mqtt_message_may_have_16_mib_and_the_largest_there_can_be_is_cut(capped):
    gateway = capped()
    device = RawDevice(gateway.mqtt_port)
    for payload in (lines(MQTT_PAYLOAD_BYTES), lines(MQTT_PAYLOAD_BYTES + 1), bytes(256 * MIB - 6)):
        device.publish("s", payload, 1, 1)
    gateway.settle(s=18)
    assert gateway.counts("s")["written"] == 16 and len(reasons(gateway)) == 2
    assert all(MIB < size < 1.2 * MIB for size in sizes(gateway)[16:])


def test_a_topic_times_its_events_may_have_16_mib(capped):
    gateway = capped()
    device = RawDevice(gateway.mqtt_port)
    for events in (512, 513, 300_000):
        device.publish("t" * 32 * KIB, b"{}\n" * events, 1, 1)
    gateway.settle(s=514)
    assert (gateway.counts("s")["written"], len(reasons(gateway))) == (512, 2)


def test_an_event_in_a_file_may_have_16_mib(capped):
    gateway, path = capped(), "events.ndjson"
    for size, code, words in [
        (16 * MIB + 1, 1, "16 MiB"),
        (16 * MIB, 0, "2 written, 0 filtered, 1 rejected"),
    ]:
        (gateway.folder / path).write_bytes(b'{"n": 1}\n' + padded(size) + b'\n{"n": 2}\n')
        done = gateway.run("load", "s", path, code=code)
        assert words in done.stdout + done.stderr
    gateway.settle(s=3)


def test_a_file_that_is_larger_than_the_memory_streams_through(capped):
    gateway = capped()
    (gateway.folder / "large").write_bytes(
        gzip.compress((b'{"n": 1,' + padded(64 * KIB)[1:] + b"\n") * 16) * 450
    )
    assert "7200 written" in gateway.run("load", "s", "large").stdout.replace(",", "")


def test_a_request_may_have_a_quarter_of_the_disk_limit(capped):
    gateway = capped('disk_limit = "2MiB"')
    assert "quarter of disk_limit" in gateway.post("s", padded(MIB // 2 + 1), 413).text
    # The journal's own framing counts too.
    gateway.post("s", padded(MIB // 2 - KIB))
    gateway.settle(s=1)


def test_nesting_may_be_64_deep_and_no_depth_overflows_a_stack(capped):
    gateway, depths = capped(), (64, 65, 150_000)
    objects = ['{"x":' * depth + "1" + "}" * depth for depth in depths]
    lists = ['{"x":' + "[" * (depth - 1) + "]" * (depth - 1) + "}" for depth in depths]
    device = RawDevice(gateway.mqtt_port)
    for event in [*objects, *lists, "[" * 500_000, '{"x":' * 100_000]:
        gateway.post("s", event)
        device.publish("s", event.encode(), 1, 1)
    gateway.settle(s=16)
    assert gateway.counts("s")["written"] == 4
    assert sum("limit of 64" in reason for reason in reasons(gateway)) >= 8


def test_a_partition_value_may_have_1_kib(capped):
    gateway = capped('streams.s.partition_by = ["k"]')
    gateway.post("s", [{"k": "é" * 512}, {"k": "é" * 512 + "x"}])
    gateway.settle(s=2)
    assert gateway.lake.column("silver/s", "k") == ["é" * 512]
    assert ["1 KiB" in reason for reason in reasons(gateway)] == [True]


def test_a_checkpoint_is_cut_at_512_partitions_however_many_come(capped):
    gateway = capped('streams.s.partition_by = ["n"]\nlake.commit_every = "1h"')
    # Bronze has a partition too.
    gateway.post("s", [{"n": n} for n in range(510)])
    gateway.post("s", [{"n": n} for n in range(510)])
    gateway.post("s", {"n": 510})
    gateway.settle(s=1021)
    assert len(gateway.lake.table("silver/s").file_uris()) == 511
    gateway.post("s", [{"n": n} for n in range(1000, 5000)])
    gateway.settle(s=5021)
    assert len(gateway.lake.table("silver/s").file_uris()) == 4511


def test_endless_keys_fill_a_window_s_default_memory_and_no_more(capped):
    gateway = capped("""
        [windows.w]
        from = "s"
        by = "k"
        size = "1d"
        every = "1m"
        lateness = "1d"
        columns.rows = "count(*)"
    """)
    # Each is in 1,440 windows.
    gateway.post("s", [{"k": f"{key:0100}"} for key in range(1500)])
    gateway.settle(s=1500)
    counts = gateway.status()["windows"]["w"]
    assert counts["open"] == pytest.approx(64 * MIB / (100 + 100 + 48), rel=0.05)
    assert counts["open"] == 1440 * (1500 - counts["no_room"])
    assert gateway.counts("s")["written"] == 1500


def test_endless_keys_leave_dedupe_with_the_newest_250_000(capped):
    gateway = capped('streams.s.steps = [{ plugin = "dedupe", with = { key = "n", max_keys = 250000 } }]')
    gateway.post("s", [{"n": n} for n in range(300_000)])
    gateway.settle(s=300_000)
    gateway.kill()
    gateway.start().post("s", [{"n": 50_000}, {"n": 49_999}])
    gateway.settle(s=300_002)
    assert gateway.lake.sql("select n from t group by n having count(*) > 1", t="silver/s") == [(49_999,)]
    assert gateway.counts("s")["written"] == 300_001


def test_threshold_remembers_20_000_firing_keys_and_alerts_on_every_match_of_others(capped):
    rules = '{ key = "k", rules = [{ name = "any", when = "n > 0" }] }'
    gateway = capped(f'streams.s.steps = [{{ plugin = "threshold", with = {rules} }}]')
    for sent in (25_000, 50_000):
        gateway.post("s", [{"k": f"{key:0128}", "n": 1} for key in range(25_000)])
        gateway.settle(s=sent)
    query = "select alerts, count(*) from (select count(*) alerts from t group by key) group by 1 order by 1"
    assert gateway.lake.sql(query, t="alerts") == [(1, 20_000), (2, 5_000)]
    assert "20000 keys are firing, which is the limit" in gateway.log


def test_endless_idempotency_keys_push_out_only_the_oldest(capped):
    gateway = capped('lake.commit_every = "2s"')

    def flood(keys):
        requests = [raw_http.head("s", 2, f"Idempotency-Key: {key}") + b"{}" for key in keys]
        return raw_http.pipeline(gateway.http_port, requests)

    def send_keys(*bounds):
        keys = range(*bounds)
        parts = [keys[at : at + 250] for at in range(0, len(keys), 250)]
        with ThreadPoolExecutor(100) as pool:
            assert sum(pool.map(flood, parts)) == len(keys)

    def send(key):
        gateway.post("s", {"k": key}, headers={"Idempotency-Key": key})

    send("old")
    send_keys(13_000)
    send("new")
    send_keys(13_000, 13_000 + 87_499)
    gateway.stop()
    gateway.start()
    send("new")
    send("old")
    gateway.settle(s=13_000 + 87_499 + 3)
    query = "select k from t where k is not null order by _received_at"
    assert gateway.lake.sql(query, t="silver/s") == [("old",), ("new",), ("old",)]


def test_many_large_bodies_at_once_are_taken_in_turn(capped):
    gateway, body = capped(), lines(MQTT_PAYLOAD_BYTES)
    zipped = gzip.compress(body)

    def send(number):
        if number % 3 == 0:
            return RawDevice(gateway.mqtt_port, f"{number}").publish("s", body, 1, 1)
        content, headers = (body, {}) if number % 3 == 1 else (zipped, ZIPPED)

        def is_taken():
            answer = gateway.post("s", content, None, headers=headers)
            assert answer.status_code in (200, 503), answer.text
            return answer.ok

        gateway.wait_for(is_taken, "a 200")

    with ThreadPoolExecutor(30) as pool:
        list(pool.map(send, range(30)))
    gateway.settle(s=30 * 16)
