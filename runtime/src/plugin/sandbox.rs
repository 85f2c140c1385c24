//! One instance's world: no files, network, environment or real clock, and capped time and memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use wasmtime::component::{HasSelf, Linker, ResourceTable};
use wasmtime::{Engine, ResourceLimiter, Store, Trap};
use wasmtime_wasi::{HostMonotonicClock, HostWallClock, WasiCtx, WasiCtxView, WasiView};

use super::Plugin;
use super::bindings::host;
use super::ticker::Ticker;
use crate::config::ByteSize;
use crate::model::limits::MIB;
use crate::support::text::clip;

/// The most that a plugin may hand back for one batch.
pub const RESULT_BYTES: usize = 16 * MIB;
/// Starting and configuring an instance may take this many times `limits.time`.
const START_FACTOR: u32 = 5;
/// As `wasmtime-wasi` defines it. The test of a sleeping plugin fails if the two part ways.
const CLOCK_INTERFACE: &str = "wasi:clocks/monotonic-clock@0.2.12";

pub struct Context {
    wasi: WasiCtx,
    table: ResourceTable,
    files: Arc<HashMap<String, Vec<u8>>>,
    timezone: &'static str,
    memory_bytes: usize,
    memory_limit: ByteSize,
}

impl WasiView for Context {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.table }
    }
}

impl host::Host for Context {
    fn file(&mut self, name: String) -> Option<Vec<u8>> {
        self.files.get(&name).cloned()
    }

    fn timezone(&mut self) -> String {
        self.timezone.into()
    }
}

impl Context {
    /// All memories and tables count against one limit.
    fn grow(&mut self, bytes: usize) -> wasmtime::Result<bool> {
        self.memory_bytes = self.memory_bytes.saturating_add(bytes);
        wasmtime::ensure!(
            ByteSize(self.memory_bytes as u64) <= self.memory_limit,
            "it needs more than its limits.memory of {}",
            self.memory_limit
        );
        Ok(true)
    }
}

impl ResourceLimiter for Context {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.grow(desired - current)
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.grow((desired - current).saturating_mul(size_of::<usize>()))
    }

    fn instances(&self) -> usize {
        256
    }

    fn memories(&self) -> usize {
        8
    }
}

/// Stands at zero, so that the same rows always give the same result.
struct StoppedClock;

impl HostWallClock for StoppedClock {
    fn resolution(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn now(&self) -> Duration {
        Duration::ZERO
    }
}

impl HostMonotonicClock for StoppedClock {
    fn resolution(&self) -> u64 {
        1
    }

    fn now(&self) -> u64 {
        0
    }
}

pub fn linker(engine: &Engine) -> wasmtime::Result<Linker<Context>> {
    let mut linker = Linker::new(engine);
    wasmtime_wasi::p2::add_to_linker_sync(&mut linker)?;
    host::add_to_linker::<_, HasSelf<_>>(&mut linker, |context| context)?;
    // A sleep blocks inside the host, where no epoch can end it.
    let mut clock = linker.allow_shadowing(true).instance(CLOCK_INTERFACE)?;
    for timer in ["subscribe-duration", "subscribe-instant"] {
        clock.func_new(timer, |_, _, _, _| wasmtime::bail!("it tried to sleep, which plugins may not"))?;
    }
    Ok(linker)
}

/// A running instance, with the bindings `B` of its world. After a failed call it must be dropped.
pub struct Sandbox<B> {
    store: Store<Context>,
    bindings: B,
}

impl<B> Sandbox<B> {
    pub fn start(
        plugin: &Plugin,
        bind: impl FnOnce(&mut Store<Context>, &wasmtime::component::Instance) -> wasmtime::Result<B>,
    ) -> Result<Self, String> {
        let mut wasi = WasiCtx::builder();
        wasi.stdout(plugin.output.clone())
            .stderr(plugin.output.clone())
            .wall_clock(StoppedClock)
            .monotonic_clock(StoppedClock);
        wasi.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false).max_random_size(MIB as u64);
        let mut table = ResourceTable::new();
        table.set_max_capacity(1024);
        let context = Context {
            wasi: wasi.build(),
            table,
            files: plugin.files.clone(),
            timezone: plugin.timezone,
            memory_bytes: 0,
            memory_limit: plugin.limits.memory,
        };
        let mut store = Store::new(plugin.linked.engine(), context);
        store.limiter(|context| context);
        store.set_hostcall_fuel(RESULT_BYTES);
        let bindings = limited(plugin, &mut store, plugin.start_limit(), |store| {
            let instance = plugin.linked.instantiate(&mut *store)?;
            bind(store, &instance)
        })?;
        Ok(Self { store, bindings })
    }

    /// An error says what went wrong, in words that can follow "the plugin failed:".
    pub fn call<T>(
        &mut self,
        plugin: &Plugin,
        limit: Duration,
        call: impl FnOnce(&B, &mut Store<Context>) -> wasmtime::Result<T>,
    ) -> Result<T, String> {
        limited(plugin, &mut self.store, limit, |store| call(&self.bindings, store))
    }

    pub fn memory_bytes(&self) -> usize {
        self.store.data().memory_bytes
    }
}

impl Plugin {
    pub(super) fn start_limit(&self) -> Duration {
        self.limits.time.0.max(Duration::from_secs(1)) * START_FACTOR
    }
}

fn limited<T>(
    plugin: &Plugin,
    store: &mut Store<Context>,
    limit: Duration,
    call: impl FnOnce(&mut Store<Context>) -> wasmtime::Result<T>,
) -> Result<T, String> {
    store.set_epoch_deadline(Ticker::ticks(limit));
    // Even a panic in the engine or in WASI, provoked by odd arguments, costs only this instance.
    let result = plugin.ticker.during(|| std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| call(store))));
    let panic = plugin.output.take_panic();
    result.map_err(|_| "it made a call that the host could not serve")?.map_err(|error| {
        match (error.downcast_ref::<Trap>(), panic) {
            (Some(Trap::Interrupt), _) => format!("it ran longer than its time limit of {limit:?}"),
            (Some(Trap::StackOverflow), _) => "it overflowed its stack".into(),
            (Some(_), Some(panic)) => panic,
            _ => match error.root_cause().to_string() {
                cause if cause.contains("fuel") => {
                    format!("it returned more than the limit of {}", ByteSize(RESULT_BYTES as u64))
                }
                cause => clip(&cause, 400).into_owned(),
            },
        }
    })
}
