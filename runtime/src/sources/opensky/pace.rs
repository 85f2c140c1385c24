//! How often OpenSky can be polled before its credits run out.

use std::time::Duration;

/// The largest daily allowance, a feeder's. Only the licensed tier, which refills hourly, has more.
pub const MOST_DAILY_CREDITS: u32 = 8000;

/// How often the credits are refilled.
#[derive(Clone, Copy, PartialEq)]
pub enum Refill {
    Daily,
    Hourly,
}

impl Refill {
    fn period(self) -> Duration {
        match self {
            Self::Daily => Duration::from_secs(86_400),
            Self::Hourly => Duration::from_secs(3600),
        }
    }

    fn period_name(self) -> &'static str {
        match self {
            Self::Daily => "day",
            Self::Hourly => "hour",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Pace {
    every: Duration,
    /// Credits for one request.
    cost: u32,
    /// Credits after each refill.
    allowance: Option<u32>,
    pub refill: Refill,
}

impl Pace {
    pub fn new(every: Duration, square_degrees: f64, allowance: Option<u32>, refill: Refill) -> Self {
        let cost = 1 + [25.0, 100.0, 400.0].iter().filter(|limit| square_degrees > **limit).count() as u32;
        Self { every, cost, allowance, refill }
    }

    /// What the server says remains at `now` is spread until the next refill: midnight UTC, or the
    /// full hour. Without its word, the allowance is spread over the time between two refills.
    pub fn interval(&self, remaining_credits: Option<u32>, now: i64) -> Duration {
        let period = self.refill.period();
        let until_refill = period - Duration::from_micros(now.rem_euclid(period.as_micros() as i64) as u64);
        let affordable = match (remaining_credits, self.allowance) {
            (Some(remaining), _) => until_refill / (remaining / self.cost).saturating_add(1),
            (None, Some(allowance)) => period / (allowance / self.cost).max(1),
            (None, None) => Duration::ZERO,
        };
        affordable.max(self.every)
    }

    pub fn explain(&self, remaining_credits: Option<u32>, now: i64) -> String {
        let Self { every, cost, .. } = *self;
        let interval = self.interval(remaining_credits, now);
        let period = self.refill.period_name();
        match remaining_credits.or(self.allowance).filter(|_| interval > every) {
            Some(credits) => format!(
                "polling every {:.0}s, not every {every:?}, so that the {period}'s {credits} credits last at {cost} a request",
                interval.as_secs_f64()
            ),
            None => format!("polling every {every:?} while the {period}'s credits allow, at {cost} a request"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cost_follows_the_area() {
        let pace = |area| Pace::new(Duration::from_secs(15), area, Some(400), Refill::Daily);
        let seconds = |area| pace(area).interval(None, 0).as_secs();
        assert_eq!([25.0, 25.1, 400.0, f64::INFINITY].map(seconds), [216, 432, 649, 864]);
    }

    #[test]
    fn credits_last_until_the_refill_and_are_used() {
        for (refill, mut remaining) in [(Refill::Daily, 4000_u32), (Refill::Hourly, 14_400)] {
            let pace = Pace::new(Duration::from_millis(500), 500.0, None, refill);
            let period = refill.period().as_micros() as i64;
            let mut now = period / 4;
            while now < period {
                remaining = remaining.checked_sub(4).expect("a poll with no credits left");
                now += pace.interval(Some(remaining), now).as_micros() as i64;
            }
            assert_eq!(remaining, 0);
        }
    }
}
