//! Decides, from a seed, what goes wrong at each step of the disk, the store and the sink's destination.

use std::cell::RefCell;
use std::path::Path;

use fastrand::Rng;

use super::disk::{Hook, SimulatedDisk};
use crate::support::disk::hook;

/// Unwinds the simulated process.
pub struct Crash;

/// Takes a safeguard out, to show that the simulation notices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    /// No file in the folder of this name is synced.
    FileSync(&'static str),
    /// The folder of this name is not synced.
    FolderSync(&'static str),
    /// Commits lose their `txn` actions.
    Txn,
}

#[derive(Clone, Debug, Default)]
pub struct FaultPlan {
    pub seed: u64,
    pub crash_at: Vec<u64>,
    /// The chance of a crash at each step.
    pub crash_chance: f64,
    pub failure_chance: f64,
    pub has_upkeep: bool,
    pub sabotage: Option<Sabotage>,
}

impl FaultPlan {
    pub fn random(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let crash_chance = rng.f64() * 0.06;
        let failure_chance = rng.f64() * 0.1;
        Self { seed, crash_chance, failure_chance, has_upkeep: seed.is_multiple_of(4), ..Self::default() }
    }

    pub fn crashing_at(steps: &[u64]) -> Self {
        Self { crash_at: steps.to_vec(), ..Self::default() }
    }
}

pub struct World {
    pub plan: FaultPlan,
    pub rng: Rng,
    pub disk: SimulatedDisk,
    steps: u64,
    is_calm: bool,
    has_failed: bool,
    has_just_failed: bool,
}

thread_local!(static WORLD: RefCell<Option<World>> = const { RefCell::new(None) });

/// `None` on a thread that simulates nothing.
pub fn with<T>(change: impl FnOnce(&mut World) -> T) -> Option<T> {
    WORLD.with_borrow_mut(|world| world.as_mut().map(change))
}

pub struct Active;

impl Drop for Active {
    fn drop(&mut self) {
        hook::set(None);
        WORLD.set(None);
    }
}

pub fn activate(plan: FaultPlan, data_dir: &Path) -> Active {
    // The code under test draws the jitter of its retries from the thread's generator.
    fastrand::seed(plan.seed);
    hook::set(Some(&Hook));
    let rng = Rng::with_seed(!plan.seed);
    let disk = SimulatedDisk::new(data_dir);
    WORLD.set(Some(World { plan, rng, disk, steps: 0, is_calm: false, has_failed: false, has_just_failed: false }));
    Active
}

pub fn trace(what: std::fmt::Arguments<'_>) {
    if std::env::var_os("EDGEHOST_TRACE").is_some() {
        eprintln!("{what}");
    }
}

/// A moment at which the process may end.
pub fn step() {
    let crashes = with(|world| {
        world.steps += 1;
        let by_chance = !world.is_calm && world.rng.f64() < world.plan.crash_chance;
        by_chance || world.plan.crash_at.contains(&(world.steps - 1))
    });
    if crashes == Some(true) {
        trace(format_args!("crash"));
        std::panic::resume_unwind(Box::new(Crash));
    }
}

/// Whether the next sync or request fails.
///
/// It never does twice in a row. A write that can be neither synced nor taken back may turn up after a power
/// cut, though its sender was told that it failed.
pub fn fails() -> bool {
    let fails = with(|world| {
        world.has_just_failed = !world.is_calm && !world.has_just_failed && world.rng.f64() < world.plan.failure_chance;
        world.has_failed |= world.has_just_failed;
        world.has_just_failed
    });
    fails == Some(true)
}

/// Whether a sink's destination does something untoward now.
pub fn misbehaves() -> bool {
    with(|world| !world.is_calm && world.rng.f64() < 2.0 * world.plan.failure_chance) == Some(true)
}

pub fn is_calm() -> bool {
    with(|world| world.is_calm) == Some(true)
}

/// Whether anything was made to fail since this was last asked.
pub fn take_failure() -> bool {
    with(|world| std::mem::take(&mut world.has_failed)) == Some(true)
}

/// One of `0..ways`, drawn from the seed.
pub fn choose(ways: usize) -> usize {
    with(|world| world.rng.usize(..ways)).unwrap_or(0)
}

pub fn is_sabotaged(sabotage: impl Fn(Sabotage) -> bool) -> bool {
    with(|world| world.plan.sabotage.is_some_and(sabotage)) == Some(true)
}

/// Nothing more goes wrong by chance.
pub fn calm() {
    with(|world| world.is_calm = true);
}

pub fn steps() -> u64 {
    with(|world| world.steps).unwrap_or(0)
}

/// Decides whether the crash was a power cut. After a mere kill, what was not synced is still there, and is still not
/// synced.
pub fn after_crash() -> std::io::Result<()> {
    let cut = with(|world| if world.rng.u8(..3) > 0 { world.disk.cut_power(&mut world.rng) } else { Ok(()) });
    cut.unwrap_or(Ok(()))
}
