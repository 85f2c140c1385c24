"""Rows that a destination refuses stay on disk, and go again by themselves or by `edgehost refused`."""

import json
import os
import time
from email.utils import formatdate

import pytest
import requests
from harness import wait_for
from harness.web import Receiver

STREAM = '[streams.s]\ncolumns = { n = "long", site = "string" }\n'
NO_LAKE = "[lake]\nenabled = false\n"


def webhook(receiver, more="", name="hook"):
    return f'[sinks.{name}]\nkind = "webhook"\nroutes."silver/s" = "{receiver.url}/in"\n{more}\n'


def events(*bounds):
    return [{"n": n} for n in range(*bounds)]


def number(post):
    return json.loads(post.body)["n"]


def taken(receiver):
    return [number(post) for post in receiver.taken]


def refuse(receiver, is_refused, status=400):
    receiver.reply = lambda post: (status, {}, b"no thanks") if is_refused(number(post)) else (200, {}, b"")


def listed(gateway, *args):
    return [json.loads(line) for line in gateway.run("refused", "--json", *args).stdout.splitlines()]


def wait_for_refused(gateway, kept, held, sink="hook"):
    expected = {"kept": kept, "held": held}
    gateway.wait_for(lambda: gateway.status()["refused"][sink] == expected, expected)


def files_of_rows(gateway):
    return sorted(gateway.data_dir.glob("refused/*/*.rows"))


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


@pytest.mark.parametrize("status", [400, 402, 409, 410])
def test_a_webhook_that_refuses_everything_is_down_and_gets_all_once_it_recovers(
    new_gateway, receiver, status
):
    refuse(receiver, lambda n: True, status)
    gateway = new_gateway(NO_LAKE + STREAM + webhook(receiver)).start()
    for n in range(5):
        gateway.post("s", {"n": n})
    assert f"{status} " in gateway.wait_for_state("sinks.hook", "down")["detail"]
    wait_for_refused(gateway, kept=0, held=5)
    metrics = requests.get(f"{gateway.url}/metrics", timeout=60).text.splitlines()
    assert 'edgehost_part_up{part="sinks.hook"} 0' in metrics
    assert 'edgehost_sink_held_rows{part="sinks.hook"} 5' in metrics

    refuse(receiver, lambda n: False)
    wait_for_refused(gateway, kept=0, held=0)
    assert sorted(taken(receiver)) == list(range(5))
    assert gateway.part("sinks.hook")["state"] == "up"
    gateway.stop()
    assert not files_of_rows(gateway)


def test_held_rows_outlast_a_kill_fail_once_and_keep_their_ids_and_order(new_gateway, receiver):
    refuse(receiver, lambda n: True)
    gateway = new_gateway(NO_LAKE + STREAM + webhook(receiver))
    for first, end in ((0, gateway.kill), (50, gateway.stop)):
        gateway.start().post("s", events(first, first + 50))
        wait_for_refused(gateway, kept=0, held=first + 50)
        end()
    assert "everything delivered" not in gateway.log
    assert "holds 100 rows" in gateway.run("status").stdout
    assert listed(gateway) == [] and len(listed(gateway, "--all")) == 100
    assert "no thanks" in gateway.run("--once", code=1).stderr

    refuse(receiver, lambda n: False)
    gateway.run("--once")
    assert taken(receiver) == list(range(100))
    assert len({(number(post), post.headers["edgehost-id"]) for post in receiver.posts}) == 100


def test_bad_rows_in_a_row_hold_up_no_later_one_and_are_then_kept(new_gateway, receiver):
    refuse(receiver, lambda n: n < 5)
    gateway = new_gateway(STREAM + webhook(receiver)).start()
    gateway.post("s", events(5))
    gateway.wait_for_state("sinks.hook", "down")
    gateway.post("s", {"n": 5})
    wait_for_refused(gateway, kept=5, held=0)
    assert taken(receiver) == [5] and gateway.part("sinks.hook")["state"] == "up"


def test_a_bad_row_at_the_front_does_not_hide_a_recovery(new_gateway, receiver):
    refuse(receiver, lambda n: True)
    gateway = new_gateway(STREAM + webhook(receiver)).start()
    gateway.post("s", events(6))
    gateway.wait_for_state("sinks.hook", "down")
    refuse(receiver, lambda n: n == 0)
    wait_for_refused(gateway, kept=1, held=0)
    assert sorted(taken(receiver)) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
def test_refused_lists_rows_sends_them_again_and_lets_them_go(new_gateway, receiver, is_running):
    refuse(receiver, lambda n: n in (1, 3, 5))
    with Receiver() as other:
        sinks = webhook(receiver) + webhook(other, name="other")
        gateway = new_gateway(f'[lake]\ncommit_every = "1h"\n{STREAM}{sinks}').start()
        assert gateway.run("refused").stdout == "No sink of this config has refused rows.\n"
        gateway.post("s", [{"n": n, "site": "é \x1b[2J"} for n in range(7)])
        wait_for(lambda: len(receiver.posts) == len(other.posts) == 7, "every row")
        if not is_running:
            gateway.stop()

        rows = listed(gateway)
        assert [row["row"] for row in rows] == [json.loads(receiver.posts[n].body) for n in (1, 3, 5)]
        assert [row["id"] for row in rows] == [receiver.posts[n].headers["edgehost-id"] for n in (1, 3, 5)]
        assert {(row["sink"], row["table"], row["reason"], row["held"]) for row in rows} == {
            ("hook", "silver/s", "400 Bad Request no thanks", False)
        }
        table = gateway.run("refused", "hook").stdout
        assert "3 rows kept" in table and all(row["id"] in table for row in rows)
        assert listed(gateway, "other") == []

        refuse(receiver, lambda n: n == 3, 422)
        again = gateway.run("refused", "hook", "--retry", code=1).stdout
        assert again == "sinks.hook: 2 rows delivered, 1 refused again: 422 Unprocessable Entity no thanks\n"
        assert taken(receiver) == [0, 2, 4, 6, 1, 5]
        assert [row["row"]["n"] for row in listed(gateway)] == [3]

        assert "sinks.hook: 1 row dropped" in gateway.run("refused", "--drop").stdout
        assert listed(gateway) == [] and not files_of_rows(gateway) and len(other.posts) == 7


def test_drop_leaves_held_rows_unless_all_is_given(new_gateway, receiver):
    refuse(receiver, lambda n: n != 1)
    gateway = new_gateway(STREAM + webhook(receiver)).start()
    gateway.post("s", events(6))
    wait_for_refused(gateway, kept=1, held=4)
    assert "1 row dropped; 4 rows still held" in gateway.run("refused", "--drop").stdout
    assert gateway.part("sinks.hook")["state"] == "down"
    assert "4 rows dropped" in gateway.run("refused", "--drop", "--all").stdout
    assert gateway.part("sinks.hook")["state"] == "up"


def test_a_retry_that_meets_an_outage_fails_and_loses_nothing(new_gateway):
    with Receiver() as receiver:
        refuse(receiver, lambda n: n == 0)
        gateway = new_gateway(STREAM + webhook(receiver))
        gateway.load("s", events(2))
    assert "the rest stay on disk" in gateway.run("refused", "--retry", code=1).stderr
    assert [row["row"]["n"] for row in listed(gateway)] == [0]


def test_a_retried_row_that_gets_a_500_holds_up_no_other_and_can_be_dropped(new_gateway, receiver):
    refuse(receiver, lambda n: n == 0)
    gateway = new_gateway(STREAM + webhook(receiver)).start()
    gateway.post("s", events(2))
    wait_for_refused(gateway, kept=1, held=0)
    refuse(receiver, lambda n: n == 0, 500)
    assert "500" in gateway.run("refused", "--retry", code=1).stderr
    gateway.post("s", {"n": 2})
    gateway.wait_for(lambda: taken(receiver) == [1, 2], "a later row")
    gateway.run("refused", "--drop")
    wait_for_refused(gateway, kept=0, held=0)
    gateway.wait_for_state("sinks.hook", "up")


def test_load_says_so_when_kept_rows_have_used_up_the_disk_budget(new_gateway, receiver):
    refuse(receiver, lambda n: n % 2 == 0)
    gateway = new_gateway(f'disk_limit = "1MiB"\n{STREAM}{webhook(receiver)}')
    rows = ({"n": n, "site": os.urandom(0 if n % 2 else 5000).hex()} for n in range(600))
    (gateway.folder / "rows.json").write_text("\n".join(map(json.dumps, rows)))
    assert "`edgehost refused` sends them again" in gateway.run("load", "s", "rows.json", code=1).stderr


def test_a_wrong_call_of_refused_says_why(new_gateway, receiver):
    gateway = new_gateway(STREAM + webhook(receiver))
    assert 'did you mean "hook"?' in gateway.run("refused", "hok", code=2).stderr
    assert "cannot be used with" in gateway.run("refused", "--retry", "--drop", code=2).stderr


def test_refused_rows_use_the_disk_budget_until_they_are_dropped(new_gateway, receiver):
    refuse(receiver, lambda n: True)
    gateway = new_gateway(f'disk_limit = "1MiB"\n{STREAM}{webhook(receiver)}').start()

    def post():
        return gateway.post("s", {"n": 0, "site": os.urandom(30_000).hex()}, code=None).status_code

    def is_full_of_refused_rows():
        return post() == 503 and gateway.status()["backlog"]["events"] == 0 and post() == 503

    gateway.wait_for(is_full_of_refused_rows, "the disk budget to be used up")
    assert sum(path.stat().st_size for path in files_of_rows(gateway)) <= 1 << 20
    gateway.run("refused", "--drop", "--all")
    assert post() == 200


def test_the_rows_of_a_removed_sink_stay_until_it_is_back(new_gateway, receiver):
    refuse(receiver, lambda n: n == 0)
    gateway = new_gateway(STREAM + webhook(receiver))
    gateway.load("s", events(2))
    gateway.configure(STREAM)
    for command in ("--once", "refused"):
        assert "put the sink back to send them" in gateway.run(command).stderr
    gateway.configure(STREAM + webhook(receiver))
    refuse(receiver, lambda n: False)
    gateway.run("refused", "--retry")
    assert taken(receiver) == [1, 0]


@pytest.mark.parametrize(("name", "delivered", "code"), [("state", [0, 2], 0), (f"{0:012}.rows", [2], 1)])
def test_damage_costs_only_the_rows_of_the_damaged_file(new_gateway, receiver, name, delivered, code):
    refuse(receiver, lambda n: n % 2 == 0)
    gateway = new_gateway(STREAM + webhook(receiver))
    gateway.load("s", events(2))
    gateway.load("s", events(2, 4))
    with open(gateway.data_dir / "refused/hook" / name, "r+b") as file:
        file.seek(30)
        file.write(b"damage")
    refuse(receiver, lambda n: False)
    done = gateway.run("refused", "--retry", code=code)
    assert "damaged" in done.stderr and taken(receiver) == [1, 3, *delivered]
    assert done.stdout.startswith(f"sinks.hook: {len(delivered)} row")


def test_keyless_records_for_a_compacted_topic_wait_until_the_sink_has_a_key(new_gateway, kafka):
    topic = kafka.topic(config={"cleanup.policy": "compact"})
    sink = f'[sinks.k]\nkind = "kafka"\nbrokers = "{kafka.address}"\nroutes."silver/s" = "{topic}"\n'
    gateway = new_gateway(NO_LAKE + STREAM + sink).start()
    gateway.post("s", events(20))
    assert "a compacted topic needs" in gateway.wait_for_state("sinks.k", "down")["detail"]
    wait_for_refused(gateway, kept=0, held=20, sink="k")
    gateway.stop()
    gateway.configure(gateway.config + 'key = "n"')
    gateway.run("--once")
    assert sorted(int(record.key()) for record in kafka.read(topic)) == list(range(20))


def test_a_record_too_large_for_its_topic_is_kept_until_the_topic_takes_it(new_gateway, kafka):
    def config(topic):
        return (
            f'{STREAM}[sinks.k]\nkind = "kafka"\nbrokers = "{kafka.address}"\nroutes."silver/s" = "{topic}"'
        )

    small, large = kafka.topic(config={"max.message.bytes": "4000"}), kafka.topic()
    gateway = new_gateway(config(small))
    gateway.load("s", [{"n": n, "site": os.urandom(5000 if n == 7 else 5).hex()} for n in range(20)])
    (row,) = listed(gateway)
    assert row["row"]["n"] == 7 and "too large" in row["reason"]
    gateway.configure(config(large))
    gateway.run("refused", "--retry")
    assert [json.loads(record.value()) for record in kafka.read(large)] == [row["row"]]
    assert len(kafka.read(small)) == 19


@pytest.mark.parametrize(("status", "setting"), [(303, ""), (302, "accept = [302]"), (409, "accept = [409]")])
def test_an_accepted_answer_delivers_the_row(new_gateway, receiver, status, setting):
    receiver.reply = lambda post: (status, {"Location": "/thanks"}, b"")
    gateway = new_gateway(STREAM + webhook(receiver, setting))
    gateway.load("s", events(3))
    assert [(post.path, number(post)) for post in receiver.posts] == [("/in", n) for n in range(3)]
    assert listed(gateway, "--all") == []


def test_a_redirect_that_is_not_accepted_names_the_setting(new_gateway, receiver):
    receiver.reply = lambda post: (302, {"Location": "/login"}, b"")
    gateway = new_gateway(STREAM + webhook(receiver)).start()
    gateway.post("s", {"n": 1})
    assert "accept = [302]" in gateway.wait_for_state("sinks.hook", "down")["detail"]
    gateway.configure(STREAM + webhook(receiver, "accept = [32]"))
    assert "HTTP status codes" in gateway.run("check", code=2).stderr


@pytest.mark.parametrize("clock_behind", [0, 3600], ids=["no Date", "a Date from a slow clock"])
def test_retry_after_may_be_a_date(new_gateway, receiver, clock_behind):
    arrivals = []

    def reply(_post):
        arrivals.append(time.time())
        now = arrivals[0] - clock_behind
        headers = {"Retry-After": formatdate(now + 3, usegmt=True)}
        if clock_behind:
            headers["Date"] = formatdate(now, usegmt=True)
        return (429, headers, b"") if len(arrivals) == 1 else (200, {}, b"")

    receiver.reply = reply
    new_gateway(STREAM + webhook(receiver)).load("s", events(1))
    first, second = arrivals
    assert second >= int(first) + 3


def test_a_webhook_goes_through_the_proxy_that_the_environment_names(new_gateway, receiver):
    with Receiver() as proxy:
        gateway = new_gateway(STREAM + webhook(receiver), env={"HTTP_PROXY": proxy.url})
        gateway.load("s", events(1))
        gateway.env["NO_PROXY"] = "127.0.0.1"
        gateway.load("s", events(1, 2))
    assert [post.path for post in proxy.posts] == [f"{receiver.url}/in"] and taken(receiver) == [1]
