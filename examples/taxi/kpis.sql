-- One query for each item of the dashboard, over the tables of star.sql. Amounts are in dollars.
--   psql "$DATABASE_URL" -f examples/taxi/kpis.sql

-- name: trips
SELECT count(*) AS trips FROM fact_trip;

-- name: revenue
SELECT round(sum(total_amount), 2) AS revenue FROM fact_trip;

-- name: average_fare
SELECT round(avg(fare_amount), 2) AS average_fare FROM fact_trip;

-- name: average_distance
SELECT round(avg(trip_distance)::numeric, 2) AS average_miles FROM fact_trip;

-- name: tip_rate
-- Tips as a share of fares. The files hold no cash tips.
SELECT round(100 * sum(tip_amount) / nullif(sum(fare_amount), 0), 2) AS tip_percent FROM fact_trip;

-- name: trips_by_weekday
SELECT weekday_name, count(*) AS trips
FROM fact_trip JOIN dim_date ON date = pickup_date
GROUP BY weekday, weekday_name
ORDER BY weekday;

-- name: revenue_by_hour
SELECT pickup_hour, round(sum(total_amount), 2) AS revenue
FROM fact_trip
GROUP BY pickup_hour
ORDER BY pickup_hour;

-- name: fare_by_payment_type
SELECT payment, round(avg(fare_amount), 2) AS average_fare
FROM fact_trip JOIN dim_payment USING (payment_id)
GROUP BY payment_id, payment
ORDER BY payment_id;

-- name: tips_by_vendor
SELECT vendor, round(sum(tip_amount), 2) AS tips
FROM fact_trip JOIN dim_vendor USING (vendor_id)
GROUP BY vendor_id, vendor
ORDER BY vendor_id;

-- name: top_pickup_zones
SELECT zone, count(*) AS trips
FROM fact_trip JOIN dim_location ON location_id = pickup_location_id
GROUP BY location_id, zone
ORDER BY trips DESC, location_id
LIMIT 10;
