"""Rows that PostgreSQL refuses go again, and still arrive exactly once."""

import pytest
from harness.link import Link
from test_postgres import config, hour, row, wait_for_count
from test_postgres_links import EVENTS, url_of
from test_refused import listed, wait_for_refused

PARTITIONED = "create table events (n int, t timestamptz) partition by range (t)"
ADD_PARTITION = "create table events_all partition of events default"


def numbers(postgres, table="events"):
    return [n for (n,) in postgres.sql(f"select n from {table} order by n")]


def wait_for_rows(gateway, kept=0, held=0):
    wait_for_refused(gateway, kept, held, "db")


def test_a_missing_partition_makes_the_sink_down_and_making_it_delivers_every_row_once(new_gateway, postgres):
    postgres.sql(PARTITIONED)
    gateway = new_gateway(config(postgres.url, EVENTS)).start()
    gateway.post("s", [row(n=n) for n in range(600)])
    assert "no partition" in gateway.wait_for_state("sinks.db", "down")["detail"]
    wait_for_rows(gateway, held=600)
    assert postgres.sql("select count(*) from edgehost_refused") == [(600,)]

    postgres.sql(ADD_PARTITION)
    wait_for_rows(gateway)
    assert numbers(postgres) == list(range(600))
    assert postgres.sql("select count(*) from edgehost_refused") == [(0,)]
    assert gateway.part("sinks.db")["state"] == "up"


def test_no_row_is_lost_or_doubled_by_kills_at_the_commits_that_refuse_and_deliver_it(new_gateway, postgres):
    """Each kill comes after the database has committed, and before the gateway has heard so."""
    postgres.sql(PARTITIONED)
    with Link(postgres.port) as link:
        gateway = new_gateway(config(url_of(postgres, link.address), EVENTS)).start()
        link.cut_after = b"COMMIT\0"
        gateway.post("s", [row(n=n) for n in range(10)])
        gateway.wait_for(
            lambda: postgres.sql("select to_regclass('edgehost_refused')") != [(None,)], "refusals"
        )
        gateway.kill()
        wait_for_rows(gateway.start(), held=10)
        gateway.stop()

        postgres.sql(ADD_PARTITION)
        # The gateway tries the table with one row, and then sends the others.
        for spared, written in ((0, 1), (1, 10)):
            link.spared = spared
            link.cut_after = b"COMMIT\0"
            gateway.start().wait_for(lambda written=written: len(numbers(postgres)) >= written, "the commit")
            gateway.kill()
        gateway.start().post("s", row(n=10))
        gateway.wait_for(lambda: 10 in numbers(postgres), "the new row")
        wait_for_rows(gateway)
        assert link.cuts == 3
        assert numbers(postgres) == list(range(11))


def test_kills_at_any_moment_of_a_recovery_double_no_row(new_gateway, postgres):
    postgres.sql(PARTITIONED)
    gateway = new_gateway(config(postgres.url, EVENTS)).start()
    for turn in range(6):
        gateway.post("s", [row(n=n) for n in range(100 * turn, 100 * (turn + 1))])
        if turn == 2:
            gateway.wait_for_state("sinks.db", "down")
            postgres.sql(ADD_PARTITION)
        if turn == 3:
            gateway.wait_for(lambda: numbers(postgres), "the first row")
        gateway.kill()
        gateway.start()
    gateway.wait_for(lambda: len(numbers(postgres)) >= 600, "every row")
    wait_for_rows(gateway)
    gateway.stop()
    assert numbers(postgres) == list(range(600))


def test_gold_that_a_check_refuses_is_upserted_once_the_check_is_gone(new_gateway, postgres):
    postgres.sql(
        "create table stats (window_end timestamptz, k text, total int constraint never check (false))"
    )
    gateway = new_gateway(config(postgres.url, {"gold/w": "stats"})).start()
    gateway.post("s", [*(row(k=k, n=1) for k in "abcd"), row(1)])
    assert "never" in gateway.wait_for_state("sinks.db", "down")["detail"]
    postgres.sql("alter table stats drop constraint never")
    wait_for_rows(gateway)
    assert postgres.sql("select * from stats order by k") == [(hour(1), k, 1) for k in "abcd"]


@pytest.fixture
def with_one_bad_row(new_gateway, postgres):
    postgres.sql("create table events (n int constraint lucky check (n <> 13))")
    gateway = new_gateway(config(postgres.url, EVENTS)).start()
    gateway.post("s", [row(n=n) for n in (12, 13, 14)])
    wait_for_count(gateway, "delivered", 2)
    wait_for_rows(gateway, kept=1)
    return gateway


def test_one_bad_row_is_listed_and_a_retry_writes_it_once(with_one_bad_row, postgres):
    gateway = with_one_bad_row
    (bad,) = listed(gateway)
    assert bad["row"]["n"] == 13 and "lucky" in bad["reason"]
    assert gateway.part("sinks.db")["state"] == "up"
    assert "1 refused again" in gateway.run("refused", "--retry", code=1).stdout
    assert postgres.sql("select id from edgehost_refused") == [(bad["id"],)]

    postgres.sql("alter table events drop constraint lucky")
    assert "1 row delivered" in gateway.run("refused", "--retry").stdout
    gateway.run("refused", "--retry")
    assert numbers(postgres) == [12, 13, 14]
    assert listed(gateway) == [] and postgres.sql("select id from edgehost_refused") == []


def test_a_retry_writes_a_row_whose_copy_the_operator_has_deleted(with_one_bad_row, postgres):
    postgres.sql("drop table edgehost_refused; alter table events drop constraint lucky")
    with_one_bad_row.run("refused", "--retry")
    assert numbers(postgres) == [12, 13, 14]


def test_a_retry_writes_to_the_table_that_the_route_now_leads_to(with_one_bad_row, postgres):
    gateway = with_one_bad_row
    gateway.stop()
    gateway.configure(config(postgres.url, {"silver/s": "roomier"}))
    gateway.run("refused", "--retry")
    assert numbers(postgres, "roomier") == [13]


def test_odd_values_are_the_same_when_a_refusal_has_rows_inserted_one_by_one(new_gateway, postgres):
    postgres.sql("create table events (n int check (n >= 0), k text, x int, _extra bytea)")
    values = ["'); drop table x; --", "\\N", "\\.", "a\tb\r\n", "\\x41", "", "NULL", "$1", "😀", None]
    rows = [row(n=n, k=k, x=3.0, other="\\") for n, k in enumerate(values)]
    gateway = new_gateway(config(postgres.url, EVENTS)).start()
    gateway.load("s", rows)
    gateway.load("s", [row(n=-1), *rows])
    expected = [(n, k, 3, b'{"other":"\\\\"}', 2) for n, k in enumerate(values)]
    assert postgres.sql("select *, count(*) from events group by 1, 2, 3, 4 order by n") == expected
