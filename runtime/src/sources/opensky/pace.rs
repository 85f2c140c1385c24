//! How often OpenSky can be polled before its credits run out.

use std::time::Duration;

/// The largest daily allowance, a feeder's. Only the licensed tier, which refills hourly, has more.
pub const MAX_DAILY_CREDITS: u32 = 8000;
/// A request costs one credit, and one more for each of these areas, in square degrees, that its box exceeds.
const AREA_TIERS: [f64; 3] = [25.0, 100.0, 400.0];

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
    /// The interval that the config asks for. Polls are never closer together.
    every: Duration,
    /// The credits that one request costs.
    cost: u32,
    /// The credits that the account has after each refill, if that is known.
    allowance: Option<u32>,
    pub refill: Refill,
}

impl Pace {
    pub fn new(every: Duration, square_degrees: f64, allowance: Option<u32>, refill: Refill) -> Self {
        let exceeded_tiers = AREA_TIERS.iter().filter(|area| square_degrees > **area).count();
        let cost = 1 + exceeded_tiers as u32;
        Self { every, cost, allowance, refill }
    }

    /// The time from a poll at `now_micros` to the next.
    ///
    /// The credits that the server says remain are spread until the next refill: midnight UTC, or the full hour.
    /// If the server does not say, the allowance is spread over the time between two refills.
    pub fn interval(&self, remaining_credits: Option<u32>, now_micros: i64) -> Duration {
        let period = self.refill.period();
        let micros_since_refill = now_micros.rem_euclid(period.as_micros() as i64);
        let until_refill = period - Duration::from_micros(micros_since_refill as u64);
        let affordable = if let Some(remaining) = remaining_credits {
            // The last interval ends at the refill, and the poll after it is paid from the new credits.
            let polls = remaining / self.cost;
            until_refill / polls.saturating_add(1)
        } else if let Some(allowance) = self.allowance {
            let polls = allowance / self.cost;
            period / polls.max(1)
        } else {
            Duration::ZERO
        };
        affordable.max(self.every)
    }

    /// Describes the interval for the operator, and says whether the credits have stretched it.
    pub fn explain(&self, remaining_credits: Option<u32>, now_micros: i64) -> String {
        let Self { every, cost, .. } = *self;
        let interval = self.interval(remaining_credits, now_micros);
        let period = self.refill.period_name();
        match remaining_credits.or(self.allowance) {
            Some(credits) if interval > every => format!(
                "polling every {:.0}s, not every {every:?}, so that the {period}'s {credits} credits last at {cost} a request",
                interval.as_secs_f64()
            ),
            _ => format!("polling every {every:?} while the {period}'s credits allow, at {cost} a request"),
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
    fn the_explanation_says_when_credits_stretch_the_interval() {
        let pace = Pace::new(Duration::from_secs(15), 1.0, Some(400), Refill::Daily);
        let stretched = "polling every 216s, not every 15s, so that the day's 400 credits last at 1 a request";
        assert_eq!(pace.explain(None, 0), stretched);
        assert_eq!(pace.explain(Some(8000), 0), "polling every 15s while the day's credits allow, at 1 a request");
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
