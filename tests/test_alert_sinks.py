import contextlib
import json
import subprocess
import threading
from urllib.parse import parse_qsl

import pytest
from harness import wait_for
from harness.mqtt import device
from harness.servers import Mosquitto
from harness.web import Receiver
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

# Each event raises an alert, and nothing is committed until the gateway stops.
ALERTING = """
[lake]
commit_every = "1h"
[streams.s]
columns = { n = "long", site = "string" }
[[streams.s.steps]]
plugin = "threshold"
with.rules = [{ name = "high", when = "n >= 0", level = "critical" }]
"""
ODD = 'é "x", "y": \\ {{level}} <!channel> & a=b\r\nX-Added: 1'


def webhook(url, more="", table="alerts", name="hook"):
    return f'[sinks.{name}]\nkind = "webhook"\nroutes = {{ "{table}" = "{url}" }}\n{more}\n'


def mqtt(broker, more="", topic="alerts/{{level}}/{{row.site}}"):
    return f'[sinks.m]\nkind = "mqtt"\nurl = "mqtt://{broker.address}"\nroutes.alerts = "{topic}"\n{more}\n'


def number(body):
    return json.loads(json.loads(body)["row"])["n"]


def taken(receiver, count):
    return wait_for(lambda: len(receiver.taken) >= count and receiver.taken, f"{count} posts")


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


@contextlib.contextmanager
def subscriber(broker):
    """Gives the list of messages. The broker keeps its session, and what comes while it is away."""
    messages, granted, lasting = [], [], Properties(PacketTypes.CONNECT)
    lasting.SessionExpiryInterval = 3600

    def prepare(client):
        client.on_message = lambda _client, _data, message: messages.append(message)
        client.on_subscribe = lambda *_: granted.append(True)

    with device(broker.port, "5", prepare, "watcher", clean_start=False, properties=lasting) as client:
        client.subscribe("alerts/#", qos=1)
        wait_for(lambda: granted, "a SUBACK")
        yield messages


def test_an_alert_is_posted_as_json_with_its_id_before_any_commit(new_gateway, receiver):
    gateway = new_gateway(ALERTING + webhook(f"{receiver.url}/in?a=b")).start()
    gateway.post("s", {"n": 7, "site": ODD})
    (post,) = taken(receiver, 1)
    assert not (gateway.folder / "lake/alerts").exists()
    gateway.stop()
    (alert,), sent = gateway.lake.rows("alerts"), json.loads(post.body)
    assert (post.method, post.path, len(receiver.posts)) == ("POST", "/in?a=b", 1)
    names = ("Content-Type", "edgehost-id", "Idempotency-Key", "edgehost-gateway")
    assert [post.headers[it] for it in names] == ["application/json", alert["id"], alert["id"], "test"]
    assert sent.keys() == alert.keys() and json.loads(sent["row"])["site"] == ODD
    assert all(sent[it] == alert[it] for it in ("id", "rule", "level", "message"))


def test_a_value_stays_one_value_in_json_a_form_plain_text_and_a_header(new_gateway, receiver):
    sinks = {
        "slack": """body = '{"text": "{{level}}: {{row.site|slack}}", "site": {{row.site}}, \
"n": {{row.n}}, "key": {{key}}, "row": {{row}}}'""",
        "ntfy": 'body = "{{row.site}}"\nheaders.Title = "{{rule}} in {{row.site}}"',
        "form": 'body = "to=me&say={{row.site}}"\nheaders.Content-Type = "application/x-www-form-urlencoded"',
    }
    text = "".join(webhook(f"{receiver.url}/{name}", more, name=name) for name, more in sinks.items())
    new_gateway(ALERTING + text).start().post("s", {"n": 7, "site": ODD})
    form, ntfy, slack = sorted(taken(receiver, 3), key=lambda post: post.path)
    assert parse_qsl(form.body.decode()) == [("to", "me"), ("say", ODD)]
    assert (ntfy.body.decode(), ntfy.headers["Content-Type"]) == (ODD, "text/plain; charset=utf-8")
    assert ntfy.headers["Title"].encode("latin-1").decode() == "high in " + ODD.replace("\r\n", "  ")
    assert json.loads(slack.body) == {
        "text": "critical: " + ODD.replace("<!channel> &", "&lt;!channel&gt; &amp;"),
        "site": ODD,
        "n": 7,
        "key": None,
        "row": {"n": 7, "site": ODD},
    }


def test_an_answer_about_the_moment_is_tried_again_and_no_redirect_is_followed(new_gateway, receiver):
    statuses = [301, 307, 401, 403, 404, 405, 407, 408, 425, 429, 500, 503]
    untried = dict(enumerate(statuses))
    receiver.reply = lambda post: (untried.pop(number(post.body), 204), {"Location": "/moved"}, b"")
    gateway = new_gateway(ALERTING + webhook(f"{receiver.url}/in")).start()
    gateway.post("s", [{"n": n} for n in untried])
    assert [number(post.body) for post in taken(receiver, len(statuses))] == list(range(len(statuses)))
    tries = [(post.path, post.headers["edgehost-id"]) for post in receiver.posts]
    assert tries == [("/in", post.headers["edgehost-id"]) for post in receiver.taken for _ in range(2)]


def test_a_post_that_gets_no_answer_is_sent_again(new_gateway, receiver):
    repeated = threading.Event()

    def reply(_post):
        repeated.set() if len(receiver.posts) > 1 else repeated.wait(60)
        return 200, {}, b""

    receiver.reply = reply
    new_gateway(ALERTING + webhook(receiver.url, 'timeout = "500ms"')).start().post("s", {"n": 1})
    wait_for(repeated.is_set, "a second try")
    assert len({post.body for post in receiver.posts}) == 1


def test_a_post_that_is_refused_for_good_blocks_no_other_and_shows_no_secret(new_gateway, receiver):
    receiver.reply = lambda post: ((400, 200, 413, 422, 200)[number(post.body)], {}, post.path.encode())
    sink = webhook(f"{receiver.url}/hush-path?key=hush-key", 'headers.Authorization = "Bearer hush-token"')
    gateway = new_gateway(ALERTING + sink).start()
    gateway.post("s", [{"n": n} for n in range(5)])
    gateway.wait_for(lambda: gateway.part("sinks.hook")["counts"] == {"delivered": 2, "refused": 3}, "all")
    shown = gateway.run("status").stdout + gateway.run("check").stdout
    gateway.stop()
    assert [number(post.body) for post in receiver.posts] == list(range(5))
    first, *_ = ids = gateway.lake.column("alerts", "id")
    assert f"refuses the row {first} for good: 400" in gateway.log and len(ids) == 5
    assert "hush" not in gateway.log + shown


def test_alerts_outlast_an_outage_a_kill_and_a_stop_and_hold_up_no_other_sink(new_gateway, receiver):
    absent = Receiver()
    sinks = webhook(f"{absent.url}/hush") + webhook(receiver.url, name="other")
    gateway = new_gateway(ALERTING + sinks)
    for first, end in ((0, gateway.kill), (10, gateway.stop)):
        gateway.start().post("s", [{"n": n} for n in range(first, first + 10)])
        wait_for(lambda last=first + 9: last in [number(it.body) for it in receiver.taken], "the other sink")
        assert "hush" not in gateway.wait_for_state("sinks.hook", "down")["detail"] + gateway.log
        end()
    gateway.start().wait_for_state("sinks.hook", "down")
    with absent:
        assert [number(post.body) for post in taken(absent, 20)] == list(range(20))
        gateway.stop()
    assert [post.headers["edgehost-id"] for post in absent.posts] == gateway.lake.column("alerts", "id")
    assert {post.body for post in receiver.posts} == {post.body for post in absent.posts}


def test_a_windows_alert_is_the_same_when_a_kill_has_it_made_again(new_gateway, receiver):
    window = """
        [windows.w]
        from = "s"
        by = "site"
        size = "200ms"
        columns.n = "sum(n)"
        steps = [{ plugin = "threshold", with.rules = [{ name = "low", when = "n < 0" }] }]
    """
    gateway = new_gateway(ALERTING + window + webhook(receiver.url)).start()
    gateway.post("s", [{"n": -1, "site": site} for site in "aab"])
    before = [post.body for post in taken(receiver, 2)]
    gateway.kill()
    gateway.run("--once")
    assert [post.body for post in receiver.taken] == 2 * before and list(map(number, before)) == [-2, -1]
    assert [json.loads(body)["id"] for body in before] == gateway.lake.column("alerts", "id")


def test_rows_that_waited_on_disk_are_posted_in_order_whatever_their_partition(new_gateway):
    absent = Receiver()
    stream = '[streams.s]\npartition_by = ["site"]\ncolumns = { n = "long", site = "string" }\n'
    gateway = new_gateway(stream + webhook(absent.url, table="silver/s")).start()
    gateway.post("s", [{"n": n, "site": "aabac"[n % 5]} for n in range(1100)])
    gateway.stop()
    with absent:
        gateway.run("--once")
    assert [json.loads(post.body)["n"] for post in absent.posts] == list(range(1100))


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_an_alert_is_published_before_any_commit_and_a_value_stays_one_level(new_gateway, broker, version):
    gateway = new_gateway(ALERTING + mqtt(broker, f'version = "{version}"')).start()
    levels = {"é 1": "é 1", "$a/+/#": "_a____", "a\0\n\uffff": "a___", "": "_", None: "_"}
    with subscriber(broker) as messages:
        gateway.post("s", [{"n": n, "site": site} for n, site in enumerate(levels)])
        wait_for(lambda: len(messages) == len(levels), "the alerts")
    assert not (gateway.folder / "lake/alerts").exists()
    gateway.stop()
    ids = gateway.lake.column("alerts", "id")
    assert [(it.topic, it.qos, json.loads(it.payload)["id"]) for it in messages] == [
        (f"alerts/critical/{level}", 1, id) for level, id in zip(levels.values(), ids, strict=True)
    ]
    properties = [("edgehost-id", ids[0]), ("edgehost-gateway", "test")] if version == "5" else []
    assert getattr(messages[0].properties, "UserProperty", []) == properties


def test_a_retained_alert_reaches_a_later_subscriber(new_gateway, broker):
    new_gateway(ALERTING + mqtt(broker, "retain = true")).load("s", [{"n": 1}, {"n": 2}])
    with subscriber(broker) as messages:
        wait_for(lambda: messages, "the retained alert")
    assert [(number(it.payload), it.retain) for it in messages] == [(2, True)]


def test_alerts_outlast_a_brokers_outage_and_a_kill(new_gateway, broker):
    gateway = new_gateway(ALERTING + mqtt(broker)).start()
    with subscriber(broker):
        gateway.wait_for_state("sinks.m", "up")
    broker.stop()
    gateway.post("s", [{"n": n} for n in range(100)])
    gateway.wait_for_state("sinks.m", "down")
    gateway.kill()
    gateway.start().post("s", {"n": 100})
    gateway.wait_for_state("sinks.m", "down")
    with subscriber(broker.start()) as messages:
        wait_for(lambda: len(messages) >= 101, "the alerts")
    gateway.stop()
    assert [json.loads(it.payload)["id"] for it in messages] == gateway.lake.column("alerts", "id")


@pytest.mark.parametrize(
    ("version", "setting"),
    [
        ("5", "max_packet_size 2000"),
        ("5", "message_size_limit 2000"),
        ("5", "acl_file acl"),
        ("3.1.1", "max_packet_size 2000"),
    ],
)
def test_a_message_that_the_broker_refuses_for_good_blocks_no_other(new_gateway, tmp_path, version, setting):
    with Mosquitto(tmp_path / "strict") as broker:
        broker.settings += (setting,)
        (broker.folder / "acl").write_text(
            "topic read alerts/#\ntopic write alerts/0\ntopic write alerts/2\n"
        )
        sink = mqtt(broker.start(), f'version = "{version}"', "alerts/{{row.n}}")
        gateway = new_gateway(ALERTING + sink).start()
        with subscriber(broker) as messages:
            gateway.post("s", [{"n": 0}, {"n": 1, "site": "x" * 3000}, {"n": 2}])
            wait_for(lambda: any(it.topic == "alerts/2" for it in messages), "the last alert")
        gateway.stop()
    assert {it.topic for it in messages} == {"alerts/0", "alerts/2"}
    assert f"refuses the row {gateway.lake.column('alerts', 'id')[1]} for good" in gateway.log
    assert "(refused: 1)" in gateway.log and "everything delivered" in gateway.log


def test_tail_shows_alerts_as_they_are_raised_and_ends_with_the_gateway(new_gateway):
    gateway = new_gateway(ALERTING)
    assert "no gateway is running" in gateway.run("tail", "alerts", code=1).stderr
    assert 'did you mean "alerts"?' in gateway.start().run("tail", "alert", code=2).stderr
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with gateway.spawn("tail", "alerts", "--format", "json", **pipes) as tail:
        try:
            assert "Rows of alerts follow" in tail.stderr.readline()
            gateway.post("s", [{"n": 1, "site": ODD}, {"n": -1}, {"n": 2}])
            lines = [tail.stdout.readline() for _ in range(2)]
            gateway.stop()
            assert (tail.wait(30), tail.stdout.read()) == (1, "")
        finally:
            tail.kill()
    assert [json.loads(line)["id"] for line in lines] == gateway.lake.column("alerts", "id")


URL = "http://127.0.0.1:1/hush"
BROKER = '[sinks.m]\nkind = "mqtt"\nurl = "mqtt://me:hush@127.0.0.1:1"\nroutes.alerts = '


@pytest.mark.parametrize(
    ("sink", "words"),
    [
        (webhook("127.0.0.1/hush"), "begins with http://"),
        (webhook(URL + "/{{key}}"), "a fixed URL"),
        (webhook(URL, table="alert"), 'did you mean "alerts"?'),
        (webhook(URL, 'body = "hush {{mesage}}"'), 'did you mean "message"?'),
        (webhook(URL, 'body = "hush {{message"'), "has no }}"),
        (webhook(URL, 'body = "hush {{message|upper}}"'), "the only filter is `slack`"),
        (webhook(URL, """body = '{"hush": "{{message}}"'"""), "this is not JSON"),
        (webhook(URL, 'headers."A B" = "hush"'), "HTTP does not allow"),
        (BROKER + '"alerts/#"', "no wildcard"),
        (BROKER + '"alerts/{{levle}}"', 'did you mean "level"?'),
    ],
    ids=lambda it: "" if "\n" in it else it,
)
def test_a_mistake_in_a_sink_is_reported_without_its_secrets(new_gateway, sink, words):
    error = new_gateway(ALERTING + sink).run("check", code=2).stderr
    assert "test.toml:" in error and words in error and "hush" not in error
