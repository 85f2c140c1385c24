"""The PostgreSQL sink on links that are cut, slow or far, and with several servers to choose from."""

import psycopg
import pytest
from harness.link import Link
from harness.servers import Postgres
from test_postgres import config, row, wait_for_count

SHORT_TIMEOUT = 'timeout = "2s"'
EVENTS = {"silver/s": "events"}


def url_of(postgres, *addresses, query=""):
    return postgres.url.replace(postgres.address, ",".join(addresses)) + query


def backends(postgres):
    return postgres.sql("select state from pg_stat_activity where application_name = 'edgehost'")


@pytest.mark.parametrize(
    ("side", "words"),
    [
        ("cut_before", b"BEGIN"),
        ("cut_before", b"COPY"),
        ("cut_before", b"in the data"),
        ("cut_before", b"COMMIT\0"),
        ("cut_after", b"COMMIT\0"),
    ],
)
def test_a_link_cut_inside_a_transaction_leaves_no_backend_and_doubles_no_row(
    new_gateway, postgres, side, words
):
    with Link(postgres.port) as link:
        gateway = new_gateway(config(url_of(postgres, link.address), EVENTS, SHORT_TIMEOUT)).start()
        gateway.load("s", [row(n=0)])
        setattr(link, side, words)
        gateway.post("s", [row(n=1), row(n=2, k="in the data")])
        gateway.wait_for(lambda: link.cuts, "the cut")
        gateway.post("s", row(n=3))
        gateway.wait_for(lambda: postgres.sql("select n from events where n = 3"), "the last row")
        assert postgres.sql("select n from events order by n") == [(0,), (1,), (2,), (3,)]
        gateway.wait_for(lambda: backends(postgres) == [("idle",)], "the orphan to end")


def test_an_orphan_lets_go_while_the_gateway_is_still_cut_off(new_gateway, postgres):
    with Link(postgres.port) as link:
        gateway = new_gateway(config(url_of(postgres, link.address), EVENTS, SHORT_TIMEOUT)).start()
        gateway.wait_for_state("sinks.db", "up")
        link.is_silent = True
        link.cut_after = b"UPDATE SET next_seq"
        gateway.post("s", row(n=1))
        gateway.wait_for(lambda: link.cuts and not backends(postgres), "the orphan to end")


def test_an_orphan_that_waits_inside_copy_is_ended_after_a_restart(new_gateway, postgres):
    with Link(postgres.port) as link:
        gateway = new_gateway(config(url_of(postgres, link.address), EVENTS, SHORT_TIMEOUT)).start()
        link.cut_before = b"in the data"
        gateway.post("s", row(n=1, k="in the data"))
        gateway.wait_for(lambda: link.cuts, "the cut")
        gateway.kill()
        wait_for_count(gateway.start(), "delivered", 1)
        assert postgres.sql("select n from events") == [(1,)]
        gateway.wait_for(lambda: backends(postgres) == [("idle",)], "the orphan to end")


def test_one_gateways_cut_link_does_not_keep_another_from_a_table_of_gold(new_gateway, postgres):
    routes = {"gold/w": "stats"}
    with Link(postgres.port) as link:
        lost = new_gateway(config(url_of(postgres, link.address), routes, SHORT_TIMEOUT)).start()
        link.cut_before = b"COMMIT\0"
        lost.post("s", [row(n=1), row(1)])
        lost.wait_for(lambda: link.cuts, "the cut")
        lost.kill()
        other = new_gateway('gateway = "other"\n' + config(postgres.url, routes)).start()
        other.post("s", [row(n=2), row(1)])
        wait_for_count(other, "delivered", 1)
        assert postgres.sql("select total from stats") == [(2,)]


def test_a_lock_that_someone_else_holds_is_named_and_leaks_no_backend(new_gateway, postgres):
    gateway = new_gateway(config(postgres.url, EVENTS, SHORT_TIMEOUT)).start()
    gateway.load("s", [row(n=0)])
    with psycopg.connect(postgres.url) as holder:
        holder.execute("lock table events")
        gateway.post("s", row(n=1))
        gateway.wait_for(lambda: "lock timeout" in gateway.part("sinks.db")["detail"], "the lock to be named")
        gateway.wait_for(lambda: not backends(postgres), "the backend to end")
    wait_for_count(gateway, "delivered", 2)


def test_a_slow_link_delivers_far_more_than_it_can_carry_within_the_timeout(new_gateway, postgres):
    """So does a single row."""
    with Link(postgres.port, bytes_per_second=50_000) as link:
        gateway = new_gateway(config(url_of(postgres, link.address), EVENTS, SHORT_TIMEOUT)).start()
        gateway.post("s", [row(n=n, k="x" * (150_000 if n == 100 else 1000)) for n in range(200)])
        wait_for_count(gateway, "delivered", 200)
        assert postgres.sql("select count(*), sum(length(k)) from events") == [(200, 349_000)]


@pytest.mark.parametrize("table", ["silver/s", "gold/w"])
def test_a_delivery_takes_four_round_trips(new_gateway, postgres, table):
    with Link(postgres.port, delay=0.1) as link:
        gateway = new_gateway(config(url_of(postgres, link.address), {table: "target"})).start()
        gateway.post("s", row())
        counts = []
        for at in range(1, 6):
            before = link.round_trips
            gateway.post("s", row(at))
            wait_for_count(gateway, "delivered", at + (table == "silver/s"))
            counts.append(link.round_trips - before)
        # The first makes the tables, and a busy machine can split one trip into two.
        assert min(counts) == 4, counts


def test_refused_rows_do_not_each_cost_a_round_trip(new_gateway, postgres):
    postgres.sql("create table events (n int check (n % 2 = 0))")
    with Link(postgres.port, delay=0.1) as link:
        gateway = new_gateway(config(url_of(postgres, link.address), EVENTS)).start()
        gateway.post("s", [row(n=n) for n in range(200)])
        wait_for_count(gateway, "delivered", 100)
        assert link.round_trips < 50


def test_a_silent_host_is_passed_over(new_gateway, postgres):
    with Link(postgres.port) as silent:
        silent.is_silent = True
        url = url_of(postgres, silent.address, postgres.address, query="?connect_timeout=2")
        gateway = new_gateway(config(url, EVENTS)).start()
        gateway.post("s", row(n=1))
        wait_for_count(gateway, "delivered", 1)
        assert postgres.address in gateway.wait_for_state("sinks.db", "up")["detail"]

        postgres.stop()
        gateway.post("s", row(n=2))
        detail = gateway.wait_for_state("sinks.db", "down")["detail"]
        assert f"{silent.address}/postgres: no answer within 2s" in detail and postgres.address in detail


@pytest.fixture
def standby(tmp_path):
    with Postgres(tmp_path / "standby") as server:
        (server.home / "data/standby.signal").touch()
        yield server.start()


def test_target_session_attrs_chooses_the_server_that_libpq_does(new_gateway, postgres, standby, tmp_path):
    with Postgres(tmp_path / "read-only") as read_only:
        read_only.options.append("--default_transaction_read_only=on")
        read_only.start()
        for wanted, servers, chosen in [
            ("any", [standby, postgres], standby),
            ("read-write", [standby, read_only, postgres], postgres),
            ("read-only", [postgres, read_only, standby], read_only),
            ("primary", [standby, read_only, postgres], read_only),
            ("standby", [postgres, read_only, standby], standby),
            ("prefer-standby", [postgres, standby], standby),
            ("prefer-standby", [postgres, read_only], postgres),
        ]:
            url = url_of(postgres, *(it.address for it in servers), query=f"?target_session_attrs={wanted}")
            with psycopg.connect(url) as libpq:
                assert libpq.info.port == chosen.port
            gateway = new_gateway(config(url, EVENTS)).start()
            assert chosen.address in gateway.wait_for_state("sinks.db", "up")["detail"], wanted
            gateway.kill()


def test_rows_wait_until_a_standby_is_promoted(new_gateway, standby):
    gateway = new_gateway(config(f"{standby.url}?target_session_attrs=primary", EVENTS)).start()
    gateway.post("s", row(n=1))
    assert "it is a standby" in gateway.wait_for_state("sinks.db", "down")["detail"]
    standby.sql("select pg_promote()")
    wait_for_count(gateway, "delivered", 1)


def test_the_other_ways_to_write_an_address_work(new_gateway, postgres):
    postgres.stop()
    postgres.options += ["-k", str(postgres.home)]
    with open(postgres.home / "hba", "a") as hba:
        hba.write("local all all trust\n")
    postgres.start()
    urls = [
        f"host=127.0.0.1 port={postgres.port} user=tester password='{postgres.password}' dbname=postgres",
        f"postgres:///postgres?host={postgres.home}&port={postgres.port}&user=tester&sslmode=require",
        url_of(postgres, "127.0.0.1", query=f"?port={postgres.port}&gssencmode=disable&keepalives_count=3"),
    ]
    for n, url in enumerate(urls):
        new_gateway(config(url, EVENTS)).load("s", [row(n=n)])
    assert postgres.sql("select n from events order by n") == [(0,), (1,), (2,)]


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("sslcrl=revoked.pem", "parameter sslcrl is not supported"),
        ("sslpassword=w0rd", "decrypt the key"),
        ("gssencmode=require", "only as gssencmode=disable"),
        ("sslcert=client.crt", "both sslcert and sslkey"),
        ("sslcert=client.crt&sslkey=client.key", "cannot read"),
        ("target_session_attrs=master", "any, read-write, read-only, primary, standby or prefer-standby"),
        ("connect_timeout=soon", "parameter connect_timeout has a value"),
        ("hostaddr=127.0.0.1,127.0.0.2", "one hostaddr for each host"),
        ("sslnegotiation=direct", "needs sslmode=require"),
    ],
)
def test_a_parameter_that_cannot_be_obeyed_is_named(new_gateway, query, words):
    error = (
        new_gateway(config(f"postgres://me:w0rd@127.0.0.1/db?{query}", EVENTS)).run("check", code=2).stderr
    )
    assert words in error and "w0rd" not in error


def test_no_part_of_a_password_is_named_as_a_parameter(new_gateway):
    error = new_gateway(config("postgres://me:a/?w0rd=b@127.0.0.1/db", EVENTS)).run("check", code=2).stderr
    assert "percent-encoded" in error and "w0rd" not in error
