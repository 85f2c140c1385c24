use futures::future::join;
use tempfile::TempDir;
use tokio::runtime::Handle;

use super::*;
use crate::gateway::Lock;
use crate::journal::{Recovered, SourceState};
use crate::outbox::PipelineState;
use crate::support::budget::Budget;
use crate::support::clock::{EARLIEST_SET_TIME, ManualClock};
use crate::support::health::Health;

/// Delivery to a lake and to the sink `bus`. No thread runs, so the test plays both consumers.
struct Fixture {
    delivery: Delivery,
    lake: Health,
    sink: Health,
    started: Instant,
    _data_dir: TempDir,
}

impl Fixture {
    fn new() -> Self {
        let data_dir = tempfile::tempdir().unwrap();
        let path = data_dir.path();
        let clock = ManualClock::new(EARLIEST_SET_TIME).clock();
        let monitor = Monitor::new(&clock);
        let budget = Arc::new(Budget::new(1 << 20));
        let state = PipelineState::load(path).unwrap();
        let consumers = [Consumer::lake(), Consumer::sink("bus")];
        let outbox = Outbox::open(path, &state, &consumers, budget.clone(), &clock).unwrap();
        monitor.add(outbox.health.clone());
        let recovered = Recovered::new(SourceState::default(), &state.totals);
        let (journal, _) =
            Journal::recover(path, &state.cursor, recovered, budget, monitor.part("journal"), &clock).unwrap();
        let lock = Lock::try_take(path).unwrap().unwrap();
        Self {
            lake: monitor.part("lake"),
            sink: monitor.part("sinks.bus"),
            started: clock.instant(),
            delivery: Delivery {
                outbox,
                refused: BTreeMap::new(),
                retry_signal: watch::Sender::default(),
                pipeline: PipelineHandle::new(journal),
                monitor,
                supervisor: Supervisor::new(lock, &Handle::current()),
                clock,
            },
            _data_dir: data_dir,
        }
    }

    fn seconds_passed(&self) -> u64 {
        self.delivery.clock.since(self.started).as_secs()
    }

    /// Returns at the given second. Only the wait under test moves the clock.
    async fn at_second(&self, second: u64) {
        while self.seconds_passed() < second {
            tokio::task::yield_now().await;
        }
    }

    fn deliver_to(&self, consumer: Consumer) {
        self.delivery.outbox.advance(&consumer, 1).unwrap();
    }

    /// Waits for a flush that the pipeline has answered with checkpoint 1.
    async fn wait(&self) -> Result<(), String> {
        let (answer, flushed) = oneshot::channel();
        answer.send(1).unwrap();
        self.delivery.wait_for_flush(flushed, MAX_OUTAGE).await.map_err(|error| error.to_string())
    }
}

#[tokio::test]
async fn a_delivered_checkpoint_needs_no_wait_even_in_an_outage() {
    let fixture = Fixture::new();
    fixture.deliver_to(Consumer::lake());
    fixture.deliver_to(Consumer::sink("bus"));
    fixture.lake.down("no route");
    assert_eq!(fixture.wait().await, Ok(()));
    assert_eq!(fixture.seconds_passed(), 0);
}

#[tokio::test]
async fn a_slow_consumer_is_waited_for_without_limit() {
    let fixture = Fixture::new();
    fixture.deliver_to(Consumer::lake());
    let sink = async {
        fixture.at_second(60).await;
        fixture.deliver_to(Consumer::sink("bus"));
    };
    let (result, ()) = join(fixture.wait(), sink).await;
    assert_eq!(result, Ok(()));
    assert_eq!(fixture.seconds_passed(), 60);
}

#[tokio::test]
async fn the_wait_gives_up_on_an_outage_and_names_every_consumer_that_is_down() {
    let fixture = Fixture::new();
    fixture.lake.down("no route");
    fixture.sink.down("timed out");
    assert_eq!(fixture.wait().await, Err("lake: no route; sinks.bus: timed out".into()));
    assert_eq!(fixture.seconds_passed(), 10);
}

#[tokio::test]
async fn an_outage_counts_only_once_the_other_consumers_are_done() {
    let fixture = Fixture::new();
    fixture.lake.down("no route");
    let sink = async {
        fixture.at_second(30).await;
        fixture.deliver_to(Consumer::sink("bus"));
    };
    let (result, ()) = join(fixture.wait(), sink).await;
    assert_eq!(result, Err("lake: no route".into()));
    assert!((39..=40).contains(&fixture.seconds_passed()));
}

#[tokio::test]
async fn a_recovery_starts_the_count_again() {
    let fixture = Fixture::new();
    fixture.deliver_to(Consumer::sink("bus"));
    fixture.lake.down("no route");
    let lake = async {
        fixture.at_second(8).await;
        fixture.lake.up("");
        fixture.at_second(9).await;
        fixture.lake.down("no route again");
    };
    let (result, ()) = join(fixture.wait(), lake).await;
    assert_eq!(result, Err("lake: no route again".into()));
    assert!((18..=19).contains(&fixture.seconds_passed()));
}

#[tokio::test]
async fn an_outbox_that_is_down_blocks_a_flush_that_the_pipeline_has_not_answered() {
    let fixture = Fixture::new();
    let retry_signal = fixture.delivery.retry_signal.subscribe();
    fixture.delivery.outbox.health.down("the disk is full");
    let error = fixture.delivery.deliver_all(Duration::from_secs(3)).await.unwrap_err();
    assert_eq!(error.to_string(), "outbox: the disk is full");
    assert_eq!(fixture.seconds_passed(), 3);
    assert!(retry_signal.has_changed().unwrap());
}

#[tokio::test]
async fn a_failure_of_the_gateway_ends_the_wait() {
    let fixture = Fixture::new();
    fixture.delivery.supervisor.fail("the pipeline stopped".into());
    assert_eq!(fixture.wait().await, Err("the pipeline stopped".into()));
    assert_eq!(fixture.seconds_passed(), 0);
}
