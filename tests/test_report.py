"""`edgehost report`: its figures against DuckDB's, and its text."""

import random
import re
from xml.etree import ElementTree

import pytest
from harness.gateway import Gateway

CONFIG = """
[streams.s]
time = "t"
partition_by = ["district"]
columns = { t = "timestamp", district = "string", n = "long", v = "double", sensor = "string" }
steps = [{ plugin = "threshold", with.rules = [{ name = "high", when = "v > 90" }] }]
[windows.w]
from = ["s"]
by = ["district"]
size = "1h"
columns = { mean = "avg(v)" }
"""
PLAIN = '[streams.s.columns]\nk = "string"\nv = "double"\n'


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """Readings in several commits and partitions, with nulls, rejects, alerts and windows."""
    gateway, dice = Gateway(tmp_path_factory.mktemp("report"), CONFIG), random.Random(1)
    events = [
        {
            "t": 1772359200 + 120 * n,
            "district": dice.choice(["Centre", "Nord", "Île", None]),
            "n": dice.randrange(-(10**6), 10**9),
            "v": dice.gauss(40, 30) if n % 9 else None,
            "sensor": f"s{int(dice.triangular(0, 80, 0))}",
        }
        for n in range(1500)
    ]
    gateway.load("s", events[:700])
    gateway.load("s", [*events[700:], {"v": "fast"}, "{"])
    gateway.run("--once")
    return gateway


def tables(markdown):
    """Under each heading, the rows of its table, header first."""
    return {
        section.splitlines()[0]: [
            line[2:-2].split(" | ") for line in section.splitlines() if re.match(r"\| (?!---)", line)
        ]
        for section in markdown.split("\n## ")[1:]
    }


def page(gateway, *args):
    html = gateway.run("report", *args, "--format", "html").stdout
    return ElementTree.fromstring(html[html.index("<body>") : html.index("</html>")]), html


def assert_figures(rows, expected):
    """Each row is a name, and numbers that are right to two decimals."""
    assert {name: [float(it) if it else None for it in cells] for name, *cells in rows} == {
        name: pytest.approx(cells, abs=0.00501) for name, *cells in expected
    }


def test_overall_figures_agree_with_duckdb(city):
    report = city.run("report", "silver/s").stdout
    query = " union all ".join(
        f"select '{it}', count({it}), avg({it}), min({it}), max({it}), stddev({it}), sum({it})::double from t"
        for it in "nv"
    )
    header, *rows = tables(report)["Overall"]
    assert header == ["column", "values", "avg", "min", "max", "stddev", "sum"]
    assert_figures(rows, city.lake.sql(query, t="silver/s"))
    assert re.search(r"1500 rows, from 2026-03-01.10:00.* to 2026-03-03.11:58", report)


def test_figures_for_each_value_of_the_partition_column_agree_with_duckdb(city):
    header, *rows = tables(city.run("report", "silver/s").stdout)["By district"]
    assert header == ["district", "rows", "avg n", "min n", "max n", "avg v", "min v", "max v"]
    query = """select coalesce(district, '(null)'), count(*), avg(n), min(n), max(n), avg(v), min(v), max(v)
               from t group by all"""
    assert_figures(rows, city.lake.sql(query, t="silver/s"))


@pytest.mark.parametrize(("args", "column"), [((), "v"), (("--top", "n"), "n")])
def test_the_top_five_agree_with_duckdb(city, args, column):
    header, *rows = tables(city.run("report", "silver/s", *args).stdout)[f"Top five by {column}"]
    assert header == ["t", "district", "n", "v", "sensor"]
    query = f"select n, sensor from t order by {column} desc nulls last limit 5"
    assert [(int(row[2]), row[4]) for row in rows] == city.lake.sql(query, t="silver/s")


def test_of_many_groups_the_50_largest_are_listed_and_the_rest_counted(city):
    report = city.run("report", "silver/s", "--by", "sensor").stdout
    counts = [
        it for (it,) in city.lake.sql("select count(*) from t group by sensor order by 1 desc", t="silver/s")
    ]
    assert sorted((int(row[1]) for row in tables(report)["By sensor"][1:]), reverse=True) == counts[:50]
    assert f"The 50 largest of {len(counts)} groups. The others have {sum(counts[50:])} rows." in report


@pytest.mark.parametrize(
    ("table", "by"),
    [("bronze/s", "source"), ("rejects/s", "step"), ("gold/w", "district"), ("alerts", "rule")],
)
def test_every_kind_of_table_has_groups_and_a_top_five(city, table, by):
    found = tables(city.run("report", table).stdout)
    query = f"select coalesce({by}, '(null)'), count(*) from t group by all"
    assert_figures([row[:2] for row in found[f"By {by}"][1:]], city.lake.sql(query, t=table))
    (top,) = (rows for heading, rows in found.items() if heading.startswith("Top five"))
    assert 1 <= len(top[1:]) <= 5


def test_the_page_has_the_same_tables_and_bars_in_proportion_and_loads_nothing(city):
    body, html = page(city, "silver/s")
    cells = [[[cell.text or "" for cell in row] for row in table.iter("tr")] for table in body.iter("table")]
    assert cells == list(tables(city.run("report", "silver/s").stdout).values())
    charts = {figure.findtext("figcaption"): figure for figure in body.iter("figure")}
    assert list(charts) == ["Rows", "Average v", "Average n"]
    widths = {
        it.findtext("title"): float(it.find("rect").get("width")) for it in charts["Average v"].iter("g")
    }
    means = dict(
        city.lake.sql("select coalesce(district, '(null)'), avg(v) from t group by all", t="silver/s")
    )
    scale = max(widths.values()) / max(means.values())
    assert widths == pytest.approx({name: mean * scale for name, mean in means.items()}, abs=0.1)
    assert not re.search(r"<script|<link|src=|href=|url\(|@import", html)


def test_text_from_events_makes_no_markup(new_gateway):
    texts = [
        "<script>alert(1)</script>",
        '"><img src=x>',
        "a | b\n# c",
        "[a](b) *c* `d` &lt;",
        "\x1b[2J",
        "\\|",
    ]
    gateway = new_gateway(PLAIN)
    gateway.load("s", [{"k": text, "v": -at} for at, text in enumerate(texts)])
    shown = {text.replace("\n", "\\n").replace("\x1b", "\\u{1b}") for text in texts}

    body, _ = page(gateway, "silver/s", "--by", "k")
    assert not {"script", "img"} & {it.tag for it in body.iter()}
    assert shown <= {it.text for it in body.iter("td")}
    assert shown == {it.findtext("title") for it in body.iter("g")}

    cells = [row[0] for row in tables(gateway.run("report", "silver/s", "--by", "k").stdout)["By k"][1:]]
    assert not re.search(r"[<>|\[\]*`&\x1b]", re.sub(r"\\.|&\w+;", "", "".join(cells)))
    entities = {"&lt;": "<", "&gt;": ">", "&amp;": "&"}
    assert {re.sub(r"\\.|&\w+;", lambda it: entities.get(it[0], it[0][1]), cell) for cell in cells} == shown


def test_small_numbers_keep_three_digits_and_a_group_without_values_has_no_figures(new_gateway):
    gateway = new_gateway(PLAIN)
    gateway.load("s", [{"k": "10", "v": 0.000123456}, {"k": "9", "v": -1.5e-12}, {"k": "none"}])
    assert [row[:3] for row in tables(gateway.run("report", "silver/s", "--by", "k").stdout)["By k"][1:]] == [
        ["9", "1", "-1.50e-12"],
        ["10", "1", "0.000123"],
        ["none", "1", ""],
    ]


def test_longs_that_a_double_cannot_tell_apart_are_ranked_rightly(new_gateway):
    gateway = new_gateway('[streams.s.columns]\nn = "long"')
    values = [1772359200_000000000 + n for n in range(8)]
    gateway.load("s", [{"n": n} for n in values])
    top = tables(gateway.run("report", "silver/s").stdout)["Top five by n"][1:]
    assert [int(n) for (n,) in top] == values[:2:-1]


def test_a_table_without_rows_says_so(new_gateway):
    assert "The table has no rows yet." in new_gateway(PLAIN).run("report", "silver/s").stdout


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (("silver/s", "--by", "distrct"), 'did you mean "district"'),
        (("silver/s", "--top", "sensor"), 'no number column "sensor"'),
        (("silver/other",), "other"),
    ],
)
def test_a_wrong_name_is_refused_with_what_would_be_right(city, args, words):
    assert words in city.run("report", *args, code=2).stderr
