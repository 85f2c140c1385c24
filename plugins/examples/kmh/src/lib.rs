//! The smallest useful step: it adds a speed in km/h.

use edgehost_sdk::{Input, Output, Verdict, step};

#[derive(Input)]
struct Flight {
    velocity: Option<f64>,
}

#[derive(Output)]
struct Speed {
    velocity_kmh: Option<f64>,
}

#[step]
fn to_kmh(flight: Flight) -> Verdict<Speed> {
    Verdict::keep(Speed { velocity_kmh: flight.velocity.map(|metres_per_second| metres_per_second * 3.6) })
}
