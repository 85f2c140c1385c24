import json
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest
from harness.servers import Postgres

# Long enough ago for only rows, and never the clock, to close a window within a test.
START = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=2)
COLUMNS = 'k = "string", n = "long", x = "double", ok = "boolean"'
NO_COMMITS = '[lake]\ncommit_every = "1h"\n'


def config(url, routes, more="", columns=COLUMNS, by='"k"'):
    return f"""
        [streams.s]
        time = "t"
        columns = {{ t = "timestamp", {columns} }}
        [windows.w]
        from = "s"
        by = {by}
        size = "1h"
        columns = {{ events = "count(*)", total = "sum(n)" }}
        [sinks.db]
        kind = "postgres"
        url = "{url}"
        routes = {{ {", ".join(f"'{table}' = {json.dumps(target)}" for table, target in routes.items())} }}
        {more}
    """


def hour(number):
    return START + timedelta(hours=number)


def row(at=0, **values):
    return {"t": hour(at).isoformat(), **values}


def wait_for_count(gateway, counter, count):
    gateway.wait_for(lambda: gateway.part("sinks.db")["counts"].get(counter) == count, f"{count} {counter}")


def test_a_missing_table_is_made_with_its_schema_and_gets_new_columns(new_gateway, postgres):
    routes = {"silver/s": "depot.events", "bronze/s": "raw", "rejects/s": "bad"}
    gateway = new_gateway(config(postgres.url, routes)).start()
    gateway.post("s", row(k="é", n=-(2**63), x=0.1 + 0.2, ok=True, other=1))
    gateway.post("s", b'{"n": "\xff\x00\\\\"}')
    gateway.stop()
    gateway.configure(config(postgres.url, routes, columns=COLUMNS + ', Added = "double"'))
    gateway.load("s", [row(1, Added=1e300)])
    assert postgres.sql(
        'select t, k, n, x, ok, _extra, event_date, "Added" from depot.events order by t'
    ) == [
        (hour(0), "é", -(2**63), 0.1 + 0.2, True, '{"other":1}', START.date(), None),
        (hour(1), None, None, None, None, None, START.date(), 1e300),
    ]
    for table, target in (("bronze/s", "raw"), ("rejects/s", "bad")):
        payloads = postgres.sql(f"select payload from {target} order by _received_at")
        assert payloads == [(it,) for it in gateway.lake.column(table, "payload")]


def test_the_matching_columns_of_an_existing_table_are_filled_in_its_own_types(new_gateway, postgres):
    postgres.sql("alter database postgres set timezone = 'Asia/Tokyo'")
    postgres.sql(
        """create table mine (id serial primary key, vendorid smallint, "N" numeric(6, 2), x integer,
        t timestamp, event_date date, _extra jsonb, note text default 'mine')"""
    )
    gateway = new_gateway(config(postgres.url, {"silver/s": "mine"}, columns=COLUMNS + ', VendorID = "long"'))
    gateway.load("s", [{"t": "2026-03-01T23:30:00-01:00", "VendorID": 2, "n": 5, "x": 3.0, "k": "k", "z": 1}])
    assert postgres.sql("select * from mine") == [
        (1, 2, Decimal(5), 3, datetime(2026, 3, 2, 0, 30), date(2026, 3, 2), {"z": 1}, "mine")
    ]


def test_odd_names_and_values_stay_data(new_gateway, postgres):
    routes = {"silver/s": """Odd "s".a.b'; select""", "gold/w": "order"}
    columns = """n = "long", 'a"b' = "string", select = "string" """
    values = ["'); drop table x; --", "\\N", "\\.", "a\tb\r\n\\.\n", "\\", "", "NULL", "$1 %s", "😀", None]
    gateway = new_gateway(config(postgres.url, routes, columns=columns, by="""['a"b', "select"]"""))
    gateway.load("s", [row(n=n, select=it, **{'a"b': it}) for n, it in enumerate(values)])
    for table, order in (('''"Odd ""s"""."a.b'; select"''', "n"), ('"order"', "total")):
        found = postgres.sql(f'select "a""b", "select" from {table} order by {order}')
        assert found == [(it, it) for it in values]


def test_gold_is_upserted_by_key_window_and_gateway_before_any_commit(new_gateway, postgres):
    text = config(postgres.url, {"gold/w": "stats"}, NO_COMMITS)
    gateway = new_gateway(text).start()
    gateway.post("s", [row(k="a", n=1), row(k="a", n=2), row(n=4), row(1, k="a", n=8), row(2)])
    wait_for_count(gateway, "delivered", 3)
    assert not (gateway.folder / "lake/gold").exists()
    new_gateway('gateway = "other"\n' + text).load("s", [row(k="a", n=16)])
    gateway.load("s", [row(n=32), row(1, k="a", n=64)])
    assert postgres.sql("select _gateway, window_start, k, total from stats order by total") == [
        ("test", hour(0), "a", 3),
        ("other", hour(0), "a", 16),
        ("test", hour(0), None, 32),
        ("test", hour(1), "a", 64),
    ]


def test_gold_goes_on_after_an_outage_without_waiting_for_a_commit(new_gateway, postgres):
    gateway = new_gateway(config(postgres.url, {"gold/w": "stats"}, NO_COMMITS)).start()
    gateway.wait_for_state("sinks.db", "up")
    postgres.stop()
    gateway.post("s", [row(n=1), row(1)])
    gateway.wait_for_state("sinks.db", "down")
    postgres.start()
    wait_for_count(gateway, "delivered", 1)
    assert postgres.sql("select total from stats") == [(1,)]


def test_gold_keeps_every_row_when_its_window_gets_another_key(new_gateway, postgres):
    gateway = new_gateway(config(postgres.url, {"gold/w": "stats"}))
    gateway.load("s", [row(k="a", n=1)])
    gateway.configure(config(postgres.url, {"gold/w": "stats"}, by='["k", "ok"]'))
    gateway.load("s", [row(1, k="a", ok=True, n=2), row(1, k="a", ok=False, n=4)])
    assert postgres.sql("select ok, total from stats order by total") == [(None, 1), (True, 2), (False, 4)]


@pytest.mark.parametrize("by", ["[]", '["k", "ok"]'])
def test_gold_that_waited_on_disk_keeps_the_keys_that_it_was_made_with(new_gateway, postgres, by):
    postgres.stop()
    gateway = new_gateway(config(postgres.url, {"gold/w": "stats"})).start()
    gateway.post("s", [row(k="a", n=1), row(k="b", n=2), row(1)])
    gateway.stop()
    gateway.configure(config(postgres.start().url, {"gold/w": "stats"}, by=by))
    gateway.run("--once")
    assert postgres.sql("select k, total from stats order by k") == [("a", 1), ("b", 2)]


def test_nothing_doubles_through_kills_and_outages(new_gateway, postgres):
    postgres.sql("create table stats (window_end timestamptz, k text, events int)")
    gateway = new_gateway(config(postgres.url, {"silver/s": "events", "gold/w": "stats"})).start()
    for at in range(8):
        for first in range(1000 * at, 1000 * (at + 1), 250):
            gateway.post("s", [row(at, k=(None, "a")[n % 2], n=n) for n in range(first, first + 250)])
        if at % 4 == 1:
            gateway.wait_for(lambda: gateway.part("sinks.db")["counts"], "a delivery")
            postgres.stop()
        elif at % 4 == 2:
            gateway.wait_for_state("sinks.db", "down")
            postgres.start()
        if at != 6:
            gateway.kill()
            gateway.start()
    gateway.settle(s=8000)
    gateway.kill()
    gateway.run("--once")
    assert postgres.sql("select n from events order by n") == [(n,) for n in range(8000)]
    expected = [(hour(at + 1), k, 500) for at in range(8) for k in ("a", None)]
    assert postgres.sql("select * from stats order by 1, 2") == expected


def test_rows_do_not_double_when_the_gateway_dies_while_the_database_commits(new_gateway, postgres):
    """A commit waits for a standby that does not exist, so it takes effect and is never confirmed."""
    gateway = new_gateway(config(postgres.url, {"silver/s": "events"}))
    gateway.load("s", [row(n=0)])
    postgres.sql("alter system set synchronous_standby_names = 'absent'")
    postgres.stop()
    postgres.start()
    gateway.start().post("s", [row(n=1), row(n=2)])
    waiting = "select pid from pg_stat_activity where wait_event = 'SyncRep'"
    gateway.wait_for(lambda: postgres.sql(waiting), "the commit")
    gateway.kill()
    postgres.sql("alter system reset synchronous_standby_names")
    postgres.sql("select pg_reload_conf()")
    gateway.run("--once")
    assert postgres.sql("select n from events order by n") == [(0,), (1,), (2,)]


def test_a_row_that_the_database_refuses_is_kept_with_the_reason_and_blocks_no_other(new_gateway, postgres):
    postgres.sql(
        """create table events (n smallint unique deferrable initially deferred check (n <> 13), k text);
        create table stats (window_start timestamptz, k varchar(3), events int)"""
    )
    gateway = new_gateway(config(postgres.url, {"silver/s": "events", "gold/w": "stats"})).start()
    rows = [(1, "a"), (13, "a"), (2, "long"), (10**6, "a"), (1, "a"), (3, "\0"), (4, "b")]
    gateway.load("s", [row(n=n, k=k) for n, k in rows])
    assert postgres.sql("select n from events order by n") == [(1,), (2,), (4,)]
    assert postgres.sql("select k, events from stats order by k") == [("a", 4), ("b", 1)]
    kept = postgres.sql('select target, reason, "row" from edgehost_refused order by target, id')
    reasons = ["check constraint", "out of range", "unique constraint", "0x00", "too long", "0x00"]
    assert [target for target, *_ in kept] == ["events"] * 4 + ["stats"] * 2
    assert all(words in reason for words, (_, reason, _) in zip(reasons, kept, strict=True))
    assert [json.loads(text)["n"] for *_, text in kept[:4]] == [13, 10**6, 1, 3]
    assert gateway.part("sinks.db")["counts"] == {"delivered": 5, "refused": 6}
    assert "is kept in edgehost_refused" in gateway.log


def test_hundreds_of_refused_rows_of_one_window_block_no_other(new_gateway, postgres):
    postgres.sql("alter system set max_connections = 10")
    postgres.sql("alter system set max_locks_per_transaction = 16")
    postgres.stop()
    postgres.start().sql("create table stats (window_end timestamptz, k text, total int check (total = 0))")
    gateway = new_gateway(config(postgres.url, {"gold/w": "stats"}))
    gateway.load("s", [row(k=str(n), n=n % 2) for n in range(1000)])
    assert postgres.sql("select count(*), (select count(*) from edgehost_refused) from stats") == [(500, 500)]


def test_a_row_that_the_databases_encoding_cannot_hold_blocks_no_other(new_gateway, postgres):
    postgres.sql("create database latin encoding 'LATIN1' template template0")
    postgres.url = postgres.url.removesuffix("postgres") + "latin"
    new_gateway(config(postgres.url, {"silver/s": "events"})).load("s", [row(k="€"), row(k="é")])
    assert postgres.sql("select k, (select count(*) from edgehost_refused) from events") == [("é", 1)]


@pytest.mark.parametrize(
    ("columns", "words", "mend"),
    [
        ("window_end timestamptz", "lacks the window's key", "add k text"),
        ("k text", "needs the column window_start or window_end", "add window_start timestamptz"),
        ("k text, window_end timestamptz, mine int not null", '"mine" is NOT NULL', "drop mine"),
    ],
)
def test_a_table_that_does_not_fit_holds_the_rows_until_it_is_mended(
    new_gateway, postgres, columns, words, mend
):
    postgres.sql(f"create table stats (total int, {columns})")
    gateway = new_gateway(config(postgres.url, {"gold/w": "stats"})).start()
    gateway.post("s", [row(k="a", n=1), row(k="b", n=2), row(1)])
    assert words in gateway.wait_for_state("sinks.db", "down")["detail"]
    postgres.sql(f"alter table stats {mend}")
    gateway.wait_for_state("sinks.db", "up")
    assert postgres.sql("select k, total from stats order by k") == [("a", 1), ("b", 2)]


def test_tls_and_the_login_are_checked_as_told_and_no_password_is_shown(new_gateway, tmp_path, pki):
    with Postgres(tmp_path / "secure", pki) as postgres:
        url, bare = postgres.start().url, f"postgres://tester@{postgres.address}/postgres"
        attempts = [
            (url, "", None),
            (f"{url}?sslmode=require", "", None),
            (f"{url}?sslmode=verify-full&sslrootcert={pki.ca}", "", None),
            (f"{bare}?sslmode=verify-ca", f'password = "{postgres.password}"\ntls.ca = "{pki.ca}"', None),
            (f"{url}?sslmode=verify-full", "", "certificate"),
            (url, f'tls.ca = "{pki.other_ca}"', "certificate"),
            (f"{url}?sslmode=disable", "", "no encryption"),
            (url, 'password = "wrong-w0rd"', "password authentication failed"),
        ]
        for n, (address, more, trouble) in enumerate(attempts):
            gateway = new_gateway(config(address, {"silver/s": "events"}, more)).start()
            gateway.post("s", row(n=n))
            if trouble:
                assert trouble in gateway.wait_for_state("sinks.db", "down")["detail"]
            else:
                wait_for_count(gateway, "delivered", 1)
            assert "w0rd" not in gateway.log + gateway.run("status").stdout + gateway.run("check").stdout
            gateway.kill()
        assert postgres.sql("select n from events order by n") == [(0,), (1,), (2,), (3,)]


def test_a_server_without_tls_gets_no_row_when_tls_is_required(new_gateway, postgres):
    gateway = new_gateway(config(f"{postgres.url}?sslmode=require", {"silver/s": "events"})).start()
    gateway.post("s", row())
    assert "TLS" in gateway.wait_for_state("sinks.db", "down")["detail"]
    assert postgres.sql("select to_regclass('events')") == [(None,)]


@pytest.mark.parametrize(
    ("url", "target", "words"),
    [
        ("mysql://me:w0rd@127.0.0.1/db", "t", "url must look like"),
        ("postgres://me:p@ss/w0rd@127.0.0.1/db", "t", "percent-encoded"),
        ("postgres://me:w0rd@127.0.0.1/db?sslmode=verify", "t", "sslmode is disable, prefer"),
        ("postgres://me:w0rd@127.0.0.1/db", "schema.", "write TABLE or SCHEMA.TABLE"),
        ("postgres://me:w0rd@127.0.0.1/db", "t" * 64, "1 to 63 bytes"),
    ],
)
def test_a_mistake_in_the_sink_is_reported_without_the_password(new_gateway, url, target, words):
    error = new_gateway(config(url, {"silver/s": target})).run("check", code=2).stderr
    assert "test.toml:" in error and words in error and "w0rd" not in error


@pytest.mark.parametrize("name", ["xmin", "c" * 64])
def test_a_column_name_that_the_database_cannot_have_is_refused(new_gateway, name):
    text = config("postgres://127.0.0.1/db", {"silver/s": "t"}, columns=f'{COLUMNS}, {name} = "double"')
    assert f'the column name "{name}"' in new_gateway(text).run("check", code=2).stderr
