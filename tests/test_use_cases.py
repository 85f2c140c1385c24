"""The systems of docs/use-cases.md, end to end. All input is made up; DuckDB says what should come of it."""

import json
import random
import re
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from datetime import UTC, datetime, timedelta

import duckdb
import lightgbm
import pandas as pd
import pyarrow.parquet as pq
import pytest
from harness import ROOT
from harness.gateway import environment
from harness.mqtt import device, publish
from harness.web import aircraft
from sklearn.linear_model import LinearRegression

EXAMPLES = ROOT / "examples"
TRIPS = sorted(EXAMPLES.glob("taxi/made-up-*.parquet"))
ZONES = EXAMPLES / "taxi/made-up-zones.csv"
CITY_MODEL = json.loads((ROOT / "configs/models/city-pm25.json").read_text())


@pytest.fixture
def system(new_gateway, tmp_path):
    """Makes a gateway of shipped configs. They are copies, so ../data is the test's own."""
    configs = shutil.copytree(ROOT / "configs", tmp_path / "configs")

    def make(*names, **env):
        under = [configs / f"{name}.toml" for name in names]
        env = {"LAKE_URL": str(tmp_path / "lake"), **env}
        return new_gateway('[lake]\ncommit_every = "300ms"', under=under, env=env)

    return make


def example(script, *args, code=0):
    command = [sys.executable, EXAMPLES / script, *map(str, args)]
    # LightGBM's threads spin while they wait for each other, which takes minutes on a busy machine.
    env = environment({"OMP_NUM_THREADS": "1"})
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def duck(query, **tables):
    """Runs `query` over lists of events, or data frames."""
    with duckdb.connect() as db:
        db.execute("set timezone = 'UTC'")
        for name, rows in tables.items():
            db.register(name, pd.DataFrame(rows))
        return db.execute(query).fetchall()


def about(rows, tolerance=1e-9):
    assert rows
    return [
        tuple(pytest.approx(it, abs=tolerance) if type(it) is float else it for it in row) for row in rows
    ]


def an_hour_ago():
    """The start of a minute, with no zone."""
    return datetime.now(UTC).replace(second=0, microsecond=0, tzinfo=None) - timedelta(hours=1)


def wait_for_windows(gateway, name, count):
    def is_committed():
        has_table = any(gateway.folder.parent.glob(f"lake/gold/{name}/_delta_log/*.json"))
        return has_table and len(gateway.lake.rows(f"gold/{name}")) >= count

    gateway.wait_for(is_committed, f"{count} rows of {name}")


def events_in(kafka, topic):
    by_id = {dict(message.headers())["edgehost-id"]: message.value() for message in kafka.read(topic)}
    return [json.loads(value) for value in by_id.values()]


def table_in(markdown):
    """The rows below the header, with numbers as numbers."""
    rows = [line[2:-2].split(" | ") for line in markdown.splitlines() if line.startswith("|")][2:]
    return [tuple(float(it) if re.fullmatch(r"[\d.]+", it) else it for it in row) for row in rows]


@pytest.mark.parametrize("name", ["city", "opensky", "temperature", "traffic", "taxi"])
def test_each_system_simulates_with_nothing_else_installed(system, sky, name):
    gateway = system(name, **sky.env())
    gateway.run("--simulate", 40, "--once")
    fed = [counts for counts in gateway.status()["streams"].values() if counts["accepted"]]
    assert fed and all(counts["accepted"] == counts["written"] == 40 for counts in fed)


def test_city_labels_and_predicts_each_district_minute_and_serves_it_from_postgres(system, postgres):
    start, draw = an_hour_ago(), random.Random(1)
    levels = {"Centre": 50.0, "Nord": 50.8, "Sud": 80.0, "Est": 80.5, "Ouest": 12.0}
    traffic, pollution = [], []
    # The last of these times closes the three minutes before it.
    for step, second in enumerate([*range(0, 180, 10), 600]):
        time = (start + timedelta(seconds=second)).isoformat(timespec="milliseconds") + "Z"
        for district, pm25 in levels.items():
            common = {"sensor_id": district.lower(), "district": district, "timestamp": time}
            traffic.append(common | {"speed_kmh": draw.uniform(5, 130), "vehicle_count": draw.randrange(60)})
            pollution.append(common | {"pm25": pm25 + (-2, 2)[step % 2], "co2": 420})
    gateway = system("city", "city-postgres", DATABASE_URL=postgres.url).start()
    with device(gateway.mqtt_port) as client:
        publish(client, "city/traffic/cam", traffic)
        publish(client, "city/pollution/air", pollution)
    wait_for_windows(gateway, "district_stats", 15)
    gateway.stop()

    factors = CITY_MODEL["coefficients"]
    expected = duck(
        f"""
        select district, date_trunc('minute', timestamp::timestamptz) + interval 1 minute as window_end,
            avg(speed_kmh) as speed, max(vehicle_count) as density, avg(pm25) as pm,
            case when pm > 80 then 'CRITIQUE' when pm > 50 then 'WARNING' else 'NORMAL' end,
            {CITY_MODEL["intercept"]} + {factors["avg_speed"]} * speed + {factors["max_density"]} * density
        from (from traffic union all by name from pollution)
        group by 1, 2 order by 2, 1 limit 15""",
        traffic=traffic,
        pollution=pollution,
    )
    query = """select district, window_end, avg_speed, max_density, avg_pm25, alert_level, predicted_pm25
        from district_stats order by window_end, district"""
    gold = gateway.lake.sql(query, district_stats="gold/district_stats")
    assert gold == about(expected)
    assert postgres.sql(query) == gold
    labels = {"Centre": "NORMAL", "Nord": "WARNING", "Sud": "WARNING", "Est": "CRITIQUE", "Ouest": "NORMAL"}
    assert {(row[0], row[5]) for row in gold} == set(labels.items())
    alerts = "select key, rule from alerts where source_table = 'gold/district_stats' order by key"
    assert gateway.lake.sql(alerts, alerts="alerts") == [
        (district, label) for district, label in sorted(labels.items()) if label != "NORMAL"
    ]


def test_the_city_model_is_what_training_on_the_simulated_history_gives(system, tmp_path):
    gateway, model = system("city"), tmp_path / "model.json"
    assert "no table silver/traffic" in example("city/train_pm25.py", tmp_path, model, code=1).stderr
    example("city/make_history.py", tmp_path)
    history = {name: tmp_path / f"{name}.ndjson" for name in ("traffic", "pollution")}
    for stream, path in history.items():
        gateway.run("load", stream, path)
    example("city/train_pm25.py", gateway.lake.url, model)

    windows = duck(
        """select avg(speed_kmh), max(vehicle_count), avg(pm25)
        from (from traffic union all by name from pollution)
        group by district, date_trunc('minute', timestamp)""",
        **{name: pd.read_json(path, lines=True) for name, path in history.items()},
    )
    fit = LinearRegression().fit([row[:2] for row in windows], [row[2] for row in windows])
    for written in (json.loads(model.read_text()), CITY_MODEL):
        found = [written["intercept"], *(written["coefficients"][it] for it in ("avg_speed", "max_density"))]
        assert found == pytest.approx([fit.intercept_, *fit.coef_], abs=1e-5)
    assert "simulated" in CITY_MODEL["about"]


def test_opensky_keeps_placed_aircraft_in_silver_and_sends_all_to_kafka(system, sky, own_kafka):
    own_kafka.create("opensky-data")
    sky.reply["states"] = [aircraft(number) for number in range(500)] + [[None, *aircraft(1)[1:]]]
    gateway = system("opensky", "kafka", KAFKA_BROKERS=own_kafka.address, **sky.env())
    gateway.run("--once")

    expected = duck(
        f"""select to_timestamp({sky.reply["time"]}), c0, trim(c1), c2, c5, c6, c9 * 3.6, c7::double, c8, c17
        from states where c0 is not null and c5 is not null and c6 is not null order by c0""",
        states=pd.DataFrame(sky.reply["states"]).add_prefix("c"),
    )
    query = """select event_timestamp, icao24, callsign, origin_country, longitude, latitude, velocity_kmh,
        altitude_meters, on_ground, category from flights order by icao24"""
    assert gateway.lake.sql(query, flights="silver/flights") == about(expected)
    assert gateway.counts("flights")["filtered"] == 501 - len(expected) == 51
    sent = Counter(event["icao24"] for event in events_in(own_kafka, "opensky-data"))
    assert sent == Counter(state[0] for state in sky.reply["states"])


def test_temperature_gives_city_windows_an_alert_for_each_extreme_and_a_report(system, own_kafka):
    own_kafka.create("iot-temperature")
    start, draw = an_hour_ago(), random.Random(2)
    cities = ["Agadir", "Casablanca", "Fès", "Marrakech", "Rabat", "Tanger"]

    def reading(sensor, second, temperature):
        return {
            "sensor_id": f"s{sensor:02}",
            "city": cities[sensor % 6],
            "temperature": temperature,
            "humidity": round(draw.uniform(20, 90), 1),
            "timestamp": str(start + timedelta(seconds=second, microseconds=971547)),
        }

    readings = [
        reading(sensor, second, round(draw.uniform(15, 45), 2))
        for second in range(0, 120, 5)
        for sensor in range(20)
    ]
    # On the limits; out of order, but within the lateness; and the one that closes four windows.
    readings += [reading(0, 119, 40.0), reading(1, 119, 20.0), reading(2, 70, 33.0), reading(3, 600, 25.0)]
    gateway = system("temperature", "kafka", KAFKA_BROKERS=own_kafka.address).start()
    with device(gateway.mqtt_port) as client:
        publish(client, "weather/sensors", readings)
    wait_for_windows(gateway, "city_stats", 24)
    gateway.stop()

    expected = duck(
        """select time_bucket(interval 30 second, timestamp::timestamptz), city,
            avg(temperature), min(temperature), max(temperature), avg(humidity), count(*)
        from readings group by 1, 2 order by 1, 2 limit 24""",
        readings=readings,
    )
    query = """select window_start, city, avg_temperature, min_temperature, max_temperature, avg_humidity,
        readings from gold order by 1, 2"""
    assert gateway.lake.sql(query, gold="gold/city_stats") == about(expected)

    extremes = """select if(temperature > 40, 'too_hot', 'too_cold'), sensor_id, timestamp::timestamptz
        from readings where temperature not between 20 and 40"""
    alerts = [
        (it["rule"], json.loads(it["row"])["sensor_id"], it["event_time"])
        for it in gateway.lake.rows("alerts")
    ]
    assert sorted(alerts) == sorted(duck(extremes, readings=readings))
    assert events_in(own_kafka, "iot-temperature") == readings

    report = gateway.run("report", "silver/readings", "--by", "city", "--top", "temperature").stdout
    overall, by_city, highest = (table_in(section) for section in report.split("\n## ")[1:])
    figures = "count(*), avg(temperature), min(temperature), max(temperature)"
    assert [overall[0][:5]] == about(duck(f"select 'temperature', {figures} from t", t=readings), 0.00501)
    expected = duck(f"select city, {figures} from t group by 1 order by 1", t=readings)
    assert [row[:5] for row in by_city] == about(expected, 0.00501)
    expected = duck("select temperature from t order by 1 desc limit 5", t=readings)
    assert [row[2:3] for row in highest] == expected


def test_traffic_partitions_live_sensors_and_takes_each_count_once(system, own_kafka, tmp_path):
    own_kafka.create("traffic-stream")
    midnight, draw = an_hour_ago().replace(hour=0, minute=0), random.Random(3)
    live = [
        {
            "sensor_id": f"junction_{number % 4 + 1}",
            "timestamp": (midnight + timedelta(seconds=number - 100, microseconds=11633)).isoformat(),
            "average_speed": draw.uniform(5, 90),
            "traffic_density": draw.randrange(100),
        }
        for number in range(200)
    ]
    # The shape of the public file: three junctions for 608 days, and a fourth for the last 181.
    hours = pd.date_range("2015-11-01", periods=608 * 24, freq="h")
    counts = pd.DataFrame(
        {"DateTime": hour, "Junction": n, "Vehicles": draw.randrange(180), "ID": int(f"{hour:%Y%m%d%H}{n}")}
        for n in (1, 2, 3, 4)
        for hour in (hours if n < 4 else hours[-181 * 24 :])
    )
    counts.to_csv(tmp_path / "counts.csv", index=False)
    sample = EXAMPLES / "traffic/made-up-counts.csv"

    gateway = system("traffic", "kafka", KAFKA_BROKERS=own_kafka.address).start()
    with device(gateway.mqtt_port) as client:
        publish(client, "junctions/live", live)
    assert "48120 events" in gateway.run("load", "counts", tmp_path / "counts.csv").stdout
    assert "loaded before" in gateway.run("load", "counts", tmp_path / "counts.csv").stdout
    (tmp_path / "data/traffic/inbox").mkdir(parents=True, exist_ok=True)
    shutil.copy(sample, tmp_path / "data/traffic/inbox")
    counts = pd.concat([counts, pd.read_csv(sample, parse_dates=["DateTime"])])
    gateway.settle(sensors=len(live), counts=len(counts))
    gateway.stop()

    query = """select Junction, count(*), sum(Vehicles), sum(ID), count(distinct {day}),
        min(DateTime::timestamptz), max(DateTime::timestamptz) from counts group by 1 order by 1"""
    assert gateway.lake.sql(query.format(day="event_date"), counts="silver/counts") == duck(
        query.format(day="DateTime::date"), counts=counts
    )
    query = """select {day}, sensor_id, count(*), avg(average_speed), avg(traffic_density),
        max(timestamp::timestamptz) from sensors group by 1, 2 order by 1, 2"""
    expected = duck(query.format(day="timestamp::timestamp::date"), sensors=live)
    assert gateway.lake.sql(query.format(day="event_date"), sensors="silver/sensors") == about(expected)
    partitions = gateway.lake.table("silver/sensors").partitions()
    assert sorted((it["event_date"], it["sensor_id"]) for it in partitions) == [
        (str(day), sensor) for day, sensor, *_ in expected
    ]
    assert events_in(own_kafka, "traffic-stream") == live


# The first rule that a trip breaks, by words that its reason must hold.
BROKEN_RULE = """case
    when tpep_pickup_datetime is null then 'tpep_pickup_datetime'
    when tpep_dropoff_datetime is null then 'tpep_dropoff_datetime'
    when (VendorID in (1, 2, 6, 7)) is not true then 'VendorID in (1, 2, 6, 7)'
    when tpep_dropoff_datetime < tpep_pickup_datetime then 'tpep_dropoff_datetime >= tpep_pickup_datetime'
    when (passenger_count >= 1) is not true then 'passenger_count >= 1'
    when (trip_distance > 0) is not true then 'trip_distance > 0'
    when (RatecodeID between 1 and 6) is not true then 'RatecodeID in (1, 2, 3, 4, 5, 6)'
    when (store_and_fwd_flag in ('Y', 'N')) is not true then 'store_and_fwd_flag in (''Y'', ''N'')'
    when (PULocationID > 0) is not true then 'PULocationID > 0'
    when (DOLocationID > 0) is not true then 'DOLocationID > 0'
    when (payment_type between 0 and 6) is not true then 'payment_type in (0, 1, 2, 3, 4, 5, 6)'
    when (total_amount >= 0) is not true then 'total_amount >= 0'
end"""

# Over the files, whose times are New York's as they stand.
KPIS = {
    "trips": "select count(*) from valid",
    "revenue": "select sum(total_amount) from valid",
    "average_fare": "select avg(fare_amount) from valid",
    "average_distance": "select avg(trip_distance) from valid",
    "tip_rate": "select 100 * sum(tip_amount) / sum(fare_amount) from valid",
    "trips_by_weekday": """select dayname(tpep_pickup_datetime), count(*) from valid
        group by 1 order by min(isodow(tpep_pickup_datetime))""",
    "revenue_by_hour": """select hour(tpep_pickup_datetime), sum(total_amount) from valid
        group by 1 order by 1""",
    "fare_by_payment_type": """select ['Flex Fare', 'Credit card', 'Cash', 'No charge', 'Dispute', 'Unknown',
        'Voided trip'][payment_type + 1], avg(fare_amount) from valid
        group by payment_type order by payment_type""",
    "tips_by_vendor": """select map {1: 'Creative Mobile Technologies', 2: 'Curb Mobility',
        6: 'Myle Technologies', 7: 'Helix'}[VendorID::int], sum(tip_amount) from valid
        group by VendorID order by VendorID""",
    "top_pickup_zones": """select Zone, count(*) from valid join zones on LocationID = PULocationID
        group by LocationID, Zone order by 2 desc, LocationID limit 10""",
}


def over_trips(query):
    """Runs `query` with the sample files as `trips`, and those that break no rule as `valid`."""
    return duck(
        f"""with trips as (select *, {BROKEN_RULE} as broken from (from old union all by name from new)),
            valid as (from trips where broken is null) {query}""",
        old=pd.read_parquet(TRIPS[0]),
        new=pd.read_parquet(TRIPS[1]),
        zones=pd.read_csv(ZONES),
    )


def test_taxi_reads_two_years_layouts_and_rejects_trips_with_the_rule_they_broke(system):
    old, new = (pq.read_schema(path) for path in TRIPS)
    assert [str(it.field("passenger_count").type) for it in (old, new)] == ["double", "int64"]
    assert set(old.names) ^ set(new.names) == {"airport_fee", "Airport_fee", "cbd_congestion_fee"}
    gateway = system("taxi")
    gateway.run("load", "trips", *TRIPS)

    in_new_york = [f"{name} at time zone 'America/New_York'" for name in new.names[1:3]]
    others = [new.names[0], *new.names[3:]]
    parts = ["hour(tpep_pickup_datetime)", "isodow(tpep_pickup_datetime) as day", "day > 5"]
    expected = over_trips(f"select {', '.join(in_new_york + others + parts)} from valid order by all")
    columns = [*new.names[1:3], *others, "pickup_hour", "pickup_weekday", "pickup_weekend"]
    assert gateway.lake.sql(f"select {', '.join(columns)} from t order by all", t="silver/trips") == expected
    assert set(gateway.lake.column("silver/trips", "_extra")) == {None}

    broken = dict(over_trips("select broken, count(*) from trips where broken is not null group by 1"))
    assert len(broken) == BROKEN_RULE.count("when")
    reasons = gateway.lake.column("rejects/trips", "reason")
    named = [max((rule for rule in broken if rule in it), key=len, default=it) for it in reasons]
    assert Counter(named) == broken


def test_taxi_fills_the_star_once_and_its_kpis_match_the_files(system, postgres):
    gateway = system("taxi", "taxi-postgres", DATABASE_URL=postgres.url)
    star = (EXAMPLES / "taxi/star.sql").read_text()
    # Trips may come before the zones, and a scheduler may repeat any step.
    for stream, path in [("trips", TRIPS[0]), ("zones", ZONES), ("trips", TRIPS[1]), ("trips", TRIPS[1])]:
        gateway.run("load", stream, path)
        postgres.sql(star)

    _, *named = re.split(r"^-- name: (\w+)\n", (EXAMPLES / "taxi/kpis.sql").read_text(), flags=re.MULTILINE)
    queries = dict(zip(named[::2], named[1::2], strict=True))
    assert list(queries) == list(KPIS)
    for name, query in queries.items():
        found = [(*labels, float(figure)) for *labels, figure in postgres.sql(query)]
        assert found == about(over_trips(KPIS[name]), tolerance=0.00501), name
    fees = postgres.sql("select sum(airport_fee)::float8, count(cbd_congestion_fee) from fact_trip")
    assert fees == about(over_trips("select sum(Airport_fee), count(cbd_congestion_fee) from valid"))
    links = "select confrelid::regclass::text from pg_constraint where contype = 'f'"
    dimensions = ("vendor", "ratecode", "payment", "store_and_fwd", "date", "location")
    assert set(postgres.sql(links)) == {(f"dim_{name}",) for name in dimensions}


def test_taxi_trains_without_the_fares_parts_and_scores_new_trips_as_lightgbm_does(system, tmp_path):
    gateway, model = system("taxi"), tmp_path / "data/taxi/model.txt"
    gateway.run("load", "trips", TRIPS[0])
    train = ("taxi/train_total.py", gateway.lake.url, model)
    refusal = example(*train, "--features", "trip_distance", "tip_amount", "Airport_fee", code=2)
    assert "tip_amount, Airport_fee would give total_amount away" in refusal.stderr
    assert "was not written" in example(*train, "--max-rmse", 0, code=1).stderr
    assert not model.exists()
    example(*train)

    gateway.files.insert(1, tmp_path / "configs/taxi-predict.toml")
    gateway.run("load", "trips", TRIPS[1])
    trips = pd.DataFrame(gateway.lake.rows("silver/trips"))
    trips = trips[trips["tpep_pickup_datetime"].dt.year == 2025]
    assert [(len(trips),)] == over_trips("select count(*) from valid where year(tpep_pickup_datetime) = 2025")
    booster = lightgbm.Booster(model_file=model)
    names = booster.feature_name()
    features = trips[names].astype({names[at]: "category" for at in booster.params["categorical_feature"]})
    assert len(names) == 11
    assert list(trips["predicted_total_amount"]) == pytest.approx(
        list(booster.predict(features, num_threads=1))
    )


def test_the_scoring_overlay_repeats_the_steps_that_it_replaces():
    plain, scoring = (
        tomllib.loads((ROOT / "configs" / name).read_text())["streams"]["trips"]["steps"]
        for name in ("taxi.toml", "taxi-predict.toml")
    )
    assert scoring[:-1] == plain
