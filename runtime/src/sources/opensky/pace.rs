//! How often OpenSky can be polled before the day's credits run out.

use std::time::Duration;

use crate::model::MICROS_PER_DAY;

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy)]
pub struct Pace {
    every: Duration,
    /// Credits for one request.
    cost: u32,
    credits_per_day: Option<u32>,
}

impl Pace {
    pub fn new(every: Duration, square_degrees: f64, credits_per_day: Option<u32>) -> Self {
        let cost = 1 + [25.0, 100.0, 400.0].iter().filter(|limit| square_degrees > **limit).count() as u32;
        Self { every, cost, credits_per_day }
    }

    /// What the server says remains at `now` is spread until midnight UTC. Without its word, the
    /// allowance is spread over a day.
    pub fn interval(&self, remaining_credits: Option<u32>, now: i64) -> Duration {
        let until_midnight = Duration::from_micros((MICROS_PER_DAY - now.rem_euclid(MICROS_PER_DAY)) as u64);
        let affordable = match (remaining_credits, self.credits_per_day) {
            (Some(remaining), _) => until_midnight / (remaining / self.cost).saturating_add(1),
            (None, Some(allowance)) => DAY / (allowance / self.cost).max(1),
            (None, None) => Duration::ZERO,
        };
        affordable.max(self.every)
    }

    pub fn explain(&self, remaining_credits: Option<u32>, now: i64) -> String {
        let (interval, every, cost) = (self.interval(remaining_credits, now), self.every, self.cost);
        match remaining_credits.or(self.credits_per_day).filter(|_| interval > every) {
            Some(credits) => format!(
                "polling every {:.0}s, not every {every:?}, so that the day's {credits} credits last at {cost} a request",
                interval.as_secs_f64()
            ),
            None => format!("polling every {every:?} while the day's credits allow, at {cost} a request"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cost_follows_the_area() {
        let seconds = |area| Pace::new(Duration::from_secs(15), area, Some(400)).interval(None, 0).as_secs();
        assert_eq!([25.0, 25.1, 400.0, f64::INFINITY].map(seconds), [216, 432, 649, 864]);
    }

    #[test]
    fn credits_last_until_midnight_and_are_used() {
        let pace = Pace::new(Duration::from_secs(15), 500.0, None);
        let (mut now, mut remaining) = (MICROS_PER_DAY / 4, 4000_u32);
        while now < MICROS_PER_DAY {
            remaining = remaining.checked_sub(4).expect("a poll with no credits left");
            now += pace.interval(Some(remaining), now).as_micros() as i64;
        }
        assert_eq!(remaining, 0);
    }
}
