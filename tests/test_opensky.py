import json
import re

import pytest
from harness import ROOT
from harness.web import aircraft

CONFIG = """
[lake]
url = "lake"
commit_every = "200ms"
[sources.sky]
every = "100ms"
box = [46.5, 0, 51, 5.5]
"""


@pytest.fixture
def gateway(new_gateway, sky):
    return new_gateway(CONFIG, under=[ROOT / "configs/opensky.toml"], env=sky.env())


def wait_for_polls(gateway, sky, more):
    goal = len(sky.polls) + more
    gateway.wait_for(lambda: len(sky.polls) >= goal, "polls")


def test_each_snapshot_is_stored_once_with_the_api_s_field_names(gateway, sky):
    gateway.start()
    wait_for_polls(gateway, sky, 2)
    assert sky.polls[0][1] == {"extended": "1", "lamin": "46.5", "lomin": "0", "lamax": "51", "lomax": "5.5"}
    assert (gateway.counts("flights")["accepted"], gateway.part("sources.sky")["state"]) == (0, "up")

    sky.reply = {"time": 1772359210, "states": [[*aircraft(1), "a new field"], aircraft(2)[:17], "nonsense"]}
    wait_for_polls(gateway, sky, 3)
    gateway.kill()
    gateway.start()
    sky.reply = {"time": 1772359205, "states": [aircraft(3)]}
    wait_for_polls(gateway, sky, 3)
    sky.reply = {"time": 1772359220, "states": [aircraft(4)]}
    gateway.settle(flights=4)

    assert gateway.lake.column("silver/flights", "icao24") == ["000001", "000002", "000004"]
    first = json.loads(gateway.lake.column("bronze/flights", "payload")[0])
    assert [first[name] for name in ("time", "squawk", "field_18")] == [1772359210, "0042", "a new field"]
    assert gateway.counts("flights")["rejected"] == 1


def test_it_renews_its_token_on_401_and_outlives_bad_answers(gateway, sky):
    gateway.start()
    wait_for_polls(gateway, sky, 2)
    assert sky.logins == 1
    sky.interruptions += [(503, {}, b""), (200, {}, b"<html>")]
    sky.tokens.clear()
    sky.reply = {"time": 1772359210, "states": [aircraft(1)]}
    gateway.settle(flights=1)
    assert sky.logins == 2 and "answered 503" in gateway.log


def test_it_waits_as_long_as_a_429_says(gateway, sky):
    sky.interruptions.append((429, {"X-Rate-Limit-Retry-After-Seconds": 2}, b""))
    gateway.start()
    gateway.wait_for(lambda: len(sky.polls) >= 2, "the next poll")
    assert sky.polls[1][0] - sky.polls[0][0] >= 2
    assert "credits are used up" in gateway.log


def test_it_slows_down_so_that_the_credits_last_and_says_so(gateway, sky):
    sky.headers = {"X-Rate-Limit-Remaining": 3}
    gateway.start().wait_for(
        lambda: "so that the day's 3 credits last at 1 a request" in gateway.log, "the note"
    )
    gateway.stop()
    assert "next poll is due" in gateway.start().wait_for_state("sources.sky", "up")["detail"]
    assert len(sky.polls) == 1


def test_once_polls_once_and_a_wrong_secret_fails_without_showing_it(gateway, sky):
    sky.reply["states"] = [aircraft(1)]
    gateway.run("--once")
    assert (len(sky.polls), gateway.counts("flights")["written"]) == (1, 1)
    gateway.env["OPENSKY_CLIENT_SECRET"] = "not-the-secret"
    error = gateway.run("--once", code=1).stderr
    assert "check client_id and client_secret" in error and "not-the-secret" not in error


def test_a_licensed_account_is_paced_by_the_hour_even_when_it_has_run_low(gateway, sky):
    gateway.configure(CONFIG.replace("100ms", "1ms"))
    sky.headers = {"X-Rate-Limit-Remaining": 14_399}
    gateway.start()
    assert "the hour's" in gateway.wait_for_state("sources.sky", "up")["detail"]
    gateway.stop()

    sky.headers = {"X-Rate-Limit-Remaining": 0}
    gateway.run("--once")
    # At the full hour the next poll is due at once, and the detail is that poll's.
    detail = gateway.start().wait_for_state("sources.sky", "up")["detail"]
    due = re.fullmatch(r"the next poll is due in (\d+) s", detail)
    assert int(due[1]) <= 3600 if due else "the hour's" in detail


@pytest.mark.parametrize(
    ("key", "remaining", "period"), [("credits_per_hour", 500, "hour"), ("credits_per_day", 20_000, "day")]
)
def test_the_config_can_say_how_often_the_credits_refill(gateway, sky, key, remaining, period):
    gateway.configure(f"{CONFIG}{key} = {remaining}")
    sky.headers = {"X-Rate-Limit-Remaining": remaining}
    part = gateway.start().wait_for_state("sources.sky", "up")
    assert f"the {period}'s" in part["detail"]


def test_a_daily_and_an_hourly_allowance_together_are_refused(gateway):
    gateway.configure(f"{CONFIG}credits_per_day = 1\ncredits_per_hour = 1")
    assert "not both" in gateway.run("check", code=2).stderr
