//! Drives wasmtime's epoch, by which a call that takes too long is cut off. The thread sleeps while no plugin runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

const TICK: Duration = Duration::from_millis(5);

/// What the calls into plugins share with the ticking thread.
#[derive(Default)]
struct Activity {
    running_calls: AtomicUsize,
    /// Whether any call began since the last tick. This spares a busy pipeline a wake-up for each call.
    has_call_begun: AtomicBool,
    ticks: AtomicU64,
}

#[derive(Clone)]
pub struct Ticker {
    activity: Arc<Activity>,
    thread: Thread,
}

impl Ticker {
    pub fn start(engine: Engine) -> std::io::Result<Self> {
        let activity = Arc::new(Activity::default());
        let shared = activity.clone();
        let handle =
            thread::Builder::new().name("plugin-clock".into()).spawn(move || tick_forever(&engine, &shared))?;
        Ok(Self { activity, thread: handle.thread().clone() })
    }

    /// A number of ticks that is sure to last at least `duration`.
    pub fn ticks_spanning(duration: Duration) -> u64 {
        duration.as_micros().div_ceil(TICK.as_micros()) as u64 + 1
    }

    /// The number of ticks so far, which grows while any plugin runs.
    pub fn ticks_so_far(&self) -> u64 {
        self.activity.ticks.load(SeqCst)
    }

    /// Keeps the epoch advancing while `call` runs.
    pub fn tick_during<T>(&self, call: impl FnOnce() -> T) -> T {
        self.activity.running_calls.fetch_add(1, SeqCst);
        self.activity.has_call_begun.store(true, SeqCst);
        self.thread.unpark();
        let result = call();
        self.activity.running_calls.fetch_sub(1, SeqCst);
        result
    }
}

#[allow(
    clippy::disallowed_methods,
    reason = "a plugin uses real processor time, so its deadline must pass in real time whatever clock is handed in"
)]
fn tick_forever(engine: &Engine, activity: &Activity) {
    loop {
        let has_call_begun = activity.has_call_begun.swap(false, SeqCst);
        if !has_call_begun && activity.running_calls.load(SeqCst) == 0 {
            thread::park();
        }
        thread::sleep(TICK);
        engine.increment_epoch();
        activity.ticks.fetch_add(1, SeqCst);
    }
}
