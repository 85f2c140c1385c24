//! Drives wasmtime's epoch, by which a call is cut off. It sleeps while no plugin runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

const TICK: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Calls {
    running: AtomicUsize,
    /// Whether any began since the last tick. It spares a busy pipeline a wake-up for each call.
    began: AtomicBool,
    ticks: AtomicU64,
}

#[derive(Clone)]
pub struct Ticker {
    calls: Arc<Calls>,
    thread: Thread,
}

impl Ticker {
    pub fn start(engine: Engine) -> std::io::Result<Self> {
        let calls = Arc::new(Calls::default());
        let watched = calls.clone();
        let tick = move || loop {
            if !watched.began.swap(false, SeqCst) && watched.running.load(SeqCst) == 0 {
                thread::park();
            }
            thread::sleep(TICK);
            engine.increment_epoch();
            watched.ticks.fetch_add(1, SeqCst);
        };
        Ok(Self { calls, thread: thread::Builder::new().name("plugin-clock".into()).spawn(tick)?.thread().clone() })
    }

    /// The ticks that are sure to span `limit`.
    pub fn ticks(limit: Duration) -> u64 {
        limit.as_micros().div_ceil(TICK.as_micros()) as u64 + 1
    }

    /// It grows while any plugin runs.
    pub fn ticks_so_far(&self) -> u64 {
        self.calls.ticks.load(SeqCst)
    }

    pub fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        self.calls.running.fetch_add(1, SeqCst);
        self.calls.began.store(true, SeqCst);
        self.thread.unpark();
        let result = call();
        self.calls.running.fetch_sub(1, SeqCst);
        result
    }
}
