-- Moves what configs/taxi-postgres.toml has staged into a star. Run it after each load:
--   psql "$DATABASE_URL" -v ON_ERROR_STOP=1 -f examples/taxi/star.sql
-- It is one transaction, and a second run adds nothing. Dates and hours are New York's.

BEGIN;
SET LOCAL client_min_messages = warning;

-- No trip may arrive between filling the dimensions and moving the facts.
LOCK TABLE staging.trips IN ACCESS EXCLUSIVE MODE;

-- For when no zones have been loaded yet.
CREATE TABLE IF NOT EXISTS staging.zones (
    "LocationID" bigint, "Borough" text, "Zone" text, service_zone text, _received_at timestamptz, _seq bigint
);

CREATE TABLE IF NOT EXISTS dim_vendor (vendor_id smallint PRIMARY KEY, vendor text NOT NULL);
INSERT INTO dim_vendor VALUES
    (1, 'Creative Mobile Technologies'), (2, 'Curb Mobility'), (6, 'Myle Technologies'), (7, 'Helix')
ON CONFLICT DO NOTHING;

CREATE TABLE IF NOT EXISTS dim_ratecode (ratecode_id smallint PRIMARY KEY, ratecode text NOT NULL);
INSERT INTO dim_ratecode VALUES
    (1, 'Standard rate'), (2, 'JFK'), (3, 'Newark'), (4, 'Nassau or Westchester'), (5, 'Negotiated fare'),
    (6, 'Group ride')
ON CONFLICT DO NOTHING;

CREATE TABLE IF NOT EXISTS dim_payment (payment_id smallint PRIMARY KEY, payment text NOT NULL);
INSERT INTO dim_payment VALUES
    (0, 'Flex Fare'), (1, 'Credit card'), (2, 'Cash'), (3, 'No charge'), (4, 'Dispute'), (5, 'Unknown'),
    (6, 'Voided trip')
ON CONFLICT DO NOTHING;

CREATE TABLE IF NOT EXISTS dim_store_and_fwd (store_and_fwd_flag text PRIMARY KEY, meaning text NOT NULL);
INSERT INTO dim_store_and_fwd VALUES ('Y', 'Held in the vehicle, and sent later'), ('N', 'Sent at once')
ON CONFLICT DO NOTHING;

CREATE TABLE IF NOT EXISTS dim_date (
    date date PRIMARY KEY,
    year smallint NOT NULL,
    month smallint NOT NULL,
    day smallint NOT NULL,
    weekday smallint NOT NULL, -- Monday is 1
    weekday_name text NOT NULL,
    is_weekend boolean NOT NULL
);
INSERT INTO dim_date
SELECT date, extract(year FROM date), extract(month FROM date), extract(day FROM date),
    extract(isodow FROM date), to_char(date, 'FMDay'), extract(isodow FROM date) > 5
FROM (
    SELECT DISTINCT (tpep_pickup_datetime AT TIME ZONE 'America/New_York')::date AS date FROM staging.trips
) AS dates
ON CONFLICT DO NOTHING;

CREATE TABLE IF NOT EXISTS dim_location (
    location_id bigint PRIMARY KEY, borough text, zone text, service_zone text
);
INSERT INTO dim_location
SELECT DISTINCT ON ("LocationID") "LocationID", "Borough", "Zone", service_zone
FROM staging.zones
ORDER BY "LocationID", _received_at DESC, _seq DESC
ON CONFLICT (location_id) DO UPDATE
    SET borough = excluded.borough, zone = excluded.zone, service_zone = excluded.service_zone;

-- A location that the list lacks keeps its trips, and gets its name when a list has it.
INSERT INTO dim_location (location_id, zone)
SELECT id, 'Location ' || id
FROM (SELECT "PULocationID" AS id FROM staging.trips UNION SELECT "DOLocationID" FROM staging.trips) AS ids
ON CONFLICT DO NOTHING;

CREATE TABLE IF NOT EXISTS fact_trip (
    _log text, -- with _seq, the trip's id in the lake
    _seq bigint,
    vendor_id smallint NOT NULL REFERENCES dim_vendor,
    ratecode_id smallint NOT NULL REFERENCES dim_ratecode,
    payment_id smallint NOT NULL REFERENCES dim_payment,
    store_and_fwd_flag text NOT NULL REFERENCES dim_store_and_fwd,
    pickup_location_id bigint NOT NULL REFERENCES dim_location,
    dropoff_location_id bigint NOT NULL REFERENCES dim_location,
    pickup_date date NOT NULL REFERENCES dim_date,
    pickup_hour smallint NOT NULL,
    pickup_at timestamptz NOT NULL,
    dropoff_at timestamptz NOT NULL,
    passenger_count bigint NOT NULL,
    trip_distance double precision NOT NULL, -- miles
    fare_amount numeric,
    extra numeric,
    mta_tax numeric,
    tip_amount numeric,
    tolls_amount numeric,
    improvement_surcharge numeric,
    congestion_surcharge numeric,
    airport_fee numeric,
    cbd_congestion_fee numeric,
    total_amount numeric NOT NULL,
    PRIMARY KEY (_log, _seq)
);
CREATE INDEX IF NOT EXISTS fact_trip_pickup_at ON fact_trip (pickup_at);

INSERT INTO fact_trip
SELECT _log, _seq, "VendorID", "RatecodeID", payment_type, store_and_fwd_flag, "PULocationID", "DOLocationID",
    (tpep_pickup_datetime AT TIME ZONE 'America/New_York')::date, pickup_hour,
    tpep_pickup_datetime, tpep_dropoff_datetime, passenger_count, trip_distance,
    fare_amount, extra, mta_tax, tip_amount, tolls_amount, improvement_surcharge, congestion_surcharge,
    "Airport_fee", cbd_congestion_fee, total_amount
FROM staging.trips
ON CONFLICT DO NOTHING;

TRUNCATE staging.trips;

COMMIT;
