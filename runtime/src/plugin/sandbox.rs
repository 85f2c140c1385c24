//! Confines one instance. It has no files, network, environment or real clock, and its time and memory are capped.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use wasmtime::component::{HasSelf, Linker, ResourceTable};
use wasmtime::{Engine, ResourceLimiter, Store, Trap};
use wasmtime_wasi::{HostMonotonicClock, HostWallClock, WasiCtx, WasiCtxView, WasiView};

use super::Plugin;
use super::bindings::host;
use super::error::CallError;
use super::limits::MAX_RESULT_BYTES;
use super::ticker::Ticker;
use crate::config::ByteSize;
use crate::model::limits::MIB;
use crate::support::text::clip;

/// The name of WASI's clock as `wasmtime-wasi` defines it. The test of a sleeping plugin fails if the two differ.
const CLOCK_INTERFACE: &str = "wasi:clocks/monotonic-clock@0.2.12";
/// The most WASI resources, such as streams, that an instance may hold at once.
const MAX_RESOURCES: usize = 1024;
/// An error from wasmtime is cut to this length.
const MAX_CAUSE_BYTES: usize = 400;

/// What the host keeps for one instance.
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
    fn new(plugin: &Plugin) -> Self {
        let mut wasi = WasiCtx::builder();
        wasi.stdout(plugin.stdio.clone()).stderr(plugin.stdio.clone());
        wasi.wall_clock(StoppedClock).monotonic_clock(StoppedClock);
        wasi.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
        wasi.max_random_size(MIB as u64);
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_RESOURCES);
        Self {
            wasi: wasi.build(),
            table,
            files: plugin.files.clone(),
            timezone: plugin.timezone,
            memory_bytes: 0,
            memory_limit: plugin.limits.memory,
        }
    }

    /// Counts the growth of a memory or a table. All of them count against one limit.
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

/// The clock that a plugin sees. It stands at zero, so that the same rows always give the same result.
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

/// Links all that a plugin may import: WASI without sleeping, and the `host` interface.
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
    /// Instantiates the plugin. `bind` finds the exports of its world in the new instance.
    pub fn start(
        plugin: &Plugin,
        bind: impl FnOnce(&mut Store<Context>, &wasmtime::component::Instance) -> wasmtime::Result<B>,
    ) -> Result<Self, CallError> {
        let mut store = Store::new(plugin.linked.engine(), Context::new(plugin));
        store.limiter(|context| context);
        store.set_hostcall_fuel(MAX_RESULT_BYTES);
        let bindings = call_with_time_limit(plugin, &mut store, plugin.start_time_limit(), |store| {
            let instance = plugin.linked.instantiate(&mut *store)?;
            bind(store, &instance)
        })?;
        Ok(Self { store, bindings })
    }

    /// Calls into the instance, and cuts the call off after `time_limit`.
    pub fn call<T>(
        &mut self,
        plugin: &Plugin,
        time_limit: Duration,
        call: impl FnOnce(&B, &mut Store<Context>) -> wasmtime::Result<T>,
    ) -> Result<T, CallError> {
        call_with_time_limit(plugin, &mut self.store, time_limit, |store| call(&self.bindings, store))
    }

    pub fn memory_bytes(&self) -> usize {
        self.store.data().memory_bytes
    }
}

fn call_with_time_limit<T>(
    plugin: &Plugin,
    store: &mut Store<Context>,
    time_limit: Duration,
    call: impl FnOnce(&mut Store<Context>) -> wasmtime::Result<T>,
) -> Result<T, CallError> {
    store.set_epoch_deadline(Ticker::ticks_spanning(time_limit));
    // Even a panic in the engine or in WASI, provoked by odd arguments, costs only this instance.
    let caught = plugin.ticker.tick_during(|| catch_unwind(AssertUnwindSafe(|| call(store))));
    let guest_panic = plugin.stdio.end_call();
    let Ok(returned) = caught else { return Err(CallError::HostPanicked) };
    returned.map_err(|error| classify_error(&error, guest_panic, time_limit))
}

/// `guest_panic` is the message of a panic that the guest printed during the call.
fn classify_error(error: &wasmtime::Error, guest_panic: Option<String>, time_limit: Duration) -> CallError {
    match (error.downcast_ref::<Trap>(), guest_panic) {
        (Some(Trap::Interrupt), _) => CallError::TimedOut(time_limit),
        (Some(Trap::StackOverflow), _) => CallError::StackOverflow,
        (Some(_), Some(message)) => CallError::GuestPanicked(message),
        _ if is_out_of_hostcall_fuel(error) => CallError::ResultTooLarge,
        _ => CallError::Other(clip(&error.root_cause().to_string(), MAX_CAUSE_BYTES).into_owned()),
    }
}

/// Whether the guest handed back more bytes than `set_hostcall_fuel` allows.
///
/// The text has to be searched, because wasmtime keeps the type of this error private.
fn is_out_of_hostcall_fuel(error: &wasmtime::Error) -> bool {
    error.root_cause().to_string().contains("fuel")
}
