use edgehost_sdk::{Alert, Input, Level, Output, Verdict, step};
use serde::Deserialize;

/// The step's `with` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    limit_kmh: f64,
}

/// The columns that the step reads. Make a field an `Option` to see rows where it is null.
#[derive(Input)]
struct Reading<'a> {
    sensor_id: &'a str,
    speed_ms: f64,
}

/// The columns that it adds.
#[derive(Output, Debug, PartialEq)]
struct Added {
    speed_kmh: f64,
}

#[step]
fn check_speed(settings: &Settings, reading: Reading) -> Verdict<Added> {
    let speed_kmh = reading.speed_ms * 3.6;
    let row = Verdict::keep(Added { speed_kmh });
    match speed_kmh {
        ..0.0 => Verdict::reject("the speed is negative"),
        0.0 => Verdict::filter(),
        _ if speed_kmh <= settings.limit_kmh => row,
        _ => row.alert(Alert::new(Level::Warning, "speeding", format!("{speed_kmh:.0} km/h")).key(reading.sensor_id)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_speed_above_the_limit_raises_an_alert() {
        let check = |speed_ms| check_speed(&Settings { limit_kmh: 100.0 }, Reading { sensor_id: "cam_1", speed_ms });
        assert_eq!(check(10.0), Verdict::keep(Added { speed_kmh: 36.0 }));
        assert_eq!(check(40.0).alerts[0].message, "144 km/h");
    }
}
