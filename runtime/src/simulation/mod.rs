//! A seeded simulation of the real journal, pipeline, outbox, lake and sink driver, on one thread.
//!
//! The disk loses, tears and reorders what was not synced. The store fails, stalls, or succeeds and
//! reports failure. The sink's destination refuses rows, hangs, and loses its answers. At any of their steps
//! the process may be killed or the power cut, in recovery too. Afterwards the lake and the destination must
//! hold what a simple model says.
//!
//! The seed also decides how much time passes, between steps and while the gateway is down. The gateway sees only that
//! simulated clock, so its pauses take no real time.
//!
//! `EDGEHOST_SEEDS=1000..50000 cargo test --lib simulation::any` runs other seeds, and
//! `EDGEHOST_TRACE=1` prints each step.

mod disk;
mod faults;
mod gateway;
mod model;
mod sink;
mod store;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use faults::{Crash, FaultPlan, Sabotage};
use gateway::{Environment, Gateway};
use model::Sender;

const LONGEST_DOWNTIME: Duration = Duration::from_secs(600);

/// Stands for any wait. It ends at the task's next turn.
async fn yield_turn() {
    let mut has_waited = false;
    let poll =
        |_: &mut Context<'_>| if std::mem::replace(&mut has_waited, true) { Poll::Ready(()) } else { Poll::Pending };
    std::future::poll_fn(poll).await;
}

/// Runs a gateway through faults and then without any, and compares the lake with the model. Returns how
/// many steps it took.
fn run(plan: FaultPlan) -> Result<u64> {
    let environment = Environment::new(&plan)?;
    let mut sender = Sender::new(plan.seed);
    let _active = faults::activate(plan, &environment.config.data_dir);
    for start in 0.. {
        ensure!(start < 200, "it never gets through");
        let life = catch_unwind(AssertUnwindSafe(|| Gateway::start(&environment)?.work(&mut sender)));
        match life {
            Ok(Ok(())) => break,
            // A disk that fails ends the process, to be started again.
            Ok(Err(_)) if faults::take_failure() => {}
            Ok(Err(error)) => return Err(error),
            Err(crash) if crash.is::<Crash>() => {}
            Err(_) => return Err(anyhow!("it panicked")),
        }
        faults::after_crash()?;
        environment.let_time_pass(LONGEST_DOWNTIME);
    }
    environment.runtime().block_on(sender.compare(&environment))?;
    Ok(faults::steps())
}

/// The first failure among some plans, which run on every core.
fn first_failure(numbers: Range<u64>, plan: impl Fn(u64) -> FaultPlan + Sync) -> Option<String> {
    let next = AtomicU64::new(numbers.start);
    let work = || {
        let mut numbers = std::iter::from_fn(|| Some(next.fetch_add(1, Relaxed)).filter(|it| numbers.contains(it)));
        let failure =
            numbers.find_map(|number| run(plan(number)).err().map(|why| format!("{:?}: {why:#}", plan(number))));
        failure.inspect(|_| next.store(u64::MAX / 2, Relaxed))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..std::thread::available_parallelism().map_or(1, usize::from)).map(|_| scope.spawn(work)).collect();
        threads.into_iter().filter_map(|thread| thread.join().unwrap()).last()
    })
}

#[test]
fn any_mix_of_faults_leaves_each_event_once_and_the_same_windows_and_state() {
    let seeds = std::env::var("EDGEHOST_SEEDS").unwrap_or("0..200".into());
    let (first, end) = seeds.split_once("..").expect("EDGEHOST_SEEDS is like 0..1000");
    assert_eq!(first_failure(first.parse().unwrap()..end.parse().unwrap(), FaultPlan::random), None);
}

#[test]
fn a_crash_at_each_step_and_again_in_recovery_changes_nothing() {
    let steps = run(FaultPlan::crashing_at(&[])).unwrap();
    assert!(steps > 50, "{steps}");
    assert_eq!(first_failure(0..steps, |step| FaultPlan::crashing_at(&[step, step + 1 + step % 7])), None);
}

#[test]
fn it_fails_without_any_one_kind_of_fsync_or_without_txn() {
    use Sabotage::{FileSync, FolderSync, Txn};
    let folders = ["journal", "outbox", model::SINK];
    for sabotage in folders.into_iter().flat_map(|folder| [FileSync(folder), FolderSync(folder)]).chain([Txn]) {
        let failure = first_failure(0..200, |seed| FaultPlan { sabotage: Some(sabotage), ..FaultPlan::random(seed) });
        assert!(failure.is_some_and(|why| why.contains("differs from the model")), "{sabotage:?}");
    }
}
