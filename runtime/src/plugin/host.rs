//! Finds, checks and compiles plugins.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use wasmtime::Engine;
use wasmtime::component::{Component, InstancePre, Linker};

use super::cache::Cache;
use super::guard::Guard;
use super::sandbox::{self, Context};
use super::stdio::GuestStdio;
use super::ticker::Ticker;
use super::{address_space, standard};
use crate::config::{ByteSize, ConfigError, Files, Limits, StepConfig};
use crate::support::clock::Clock;
use crate::support::health::Health;
use crate::support::text::suggestion;
use crate::support::{describe, digest};

const INTERFACE_VERSION: &str = "0.1.0";
const REBUILD: &str = "rebuild it on the SDK that `edgehost plugin new` writes, with `cargo build --release --target wasm32-wasip2` or `cargo component build --release`";
/// Starting and configuring an instance may take this many times `limits.time`.
const START_TIME_FACTOR: u32 = 5;
const WASM_MAGIC: &[u8] = b"\0asm";
/// A core module has the version 1 after the magic bytes, and a component has another.
const CORE_MODULE_MAGIC: &[u8] = b"\0asm\x01\0\0\0";

/// Which of the two plugin interfaces a component implements.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Step,
    Decoder,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Step => "step",
            Self::Decoder => "decoder",
        }
    }
}

/// Compiles and loads plugins. All plugins of a process share its engine.
pub struct Host {
    pub clock: Clock,
    engine: Engine,
    linker: Linker<Context>,
    ticker: Ticker,
    cache_dir: Option<PathBuf>,
    cache_warning: Once,
    /// The compiled components by their SHA-256. Each is kept for as long as any step uses it.
    compiled: Mutex<HashMap<String, Weak<Component>>>,
}

/// A compiled plugin, with all that its instances may see.
pub struct Plugin {
    pub sha256: String,
    pub health: Health,
    /// The step's `with`, as JSON.
    pub(super) settings: String,
    pub(super) limits: Limits,
    /// The contents of the step's `files`, by key.
    pub(super) files: Arc<HashMap<String, Vec<u8>>>,
    pub(super) timezone: &'static str,
    pub(super) stdio: GuestStdio,
    pub(super) ticker: Ticker,
    pub(super) linked: InstancePre<Context>,
    clock: Clock,
    /// Keeps the entry in [`Host::compiled`] alive.
    _component: Arc<Component>,
}

impl Plugin {
    /// How long one call may take.
    pub(super) fn time_limit(&self) -> Duration {
        self.limits.time.0
    }

    /// How long each call may take that starts, configures or restores an instance.
    pub(super) fn start_time_limit(&self) -> Duration {
        self.time_limit().max(Duration::from_secs(1)) * START_TIME_FACTOR
    }

    pub(super) fn new_guard(&self) -> Guard {
        Guard::new(self.health.clone(), self.time_limit(), self.clock.clone())
    }
}

impl Host {
    /// Compiled code is cached in `cache_dir`, unless the variable `EDGEHOST_CACHE_DIR` names another folder.
    pub fn new(cache_dir: Option<PathBuf>, clock: &Clock) -> Result<Self> {
        let mut config = wasmtime::Config::new();
        config.epoch_interruption(true).wasm_backtrace_max_frames(None).relaxed_simd_deterministic(true);
        address_space::fit(&mut config);
        let engine = Engine::new(&config)?;
        let cache_dir = match std::env::var_os("EDGEHOST_CACHE_DIR") {
            Some(dir) if !dir.is_empty() => Some(PathBuf::from(dir)),
            _ => cache_dir,
        };
        Ok(Self {
            clock: clock.clone(),
            linker: sandbox::linker(&engine)?,
            ticker: Ticker::start(engine.clone())?,
            engine,
            cache_dir,
            cache_warning: Once::new(),
            compiled: Mutex::default(),
        })
    }

    /// A count that grows while any plugin runs.
    pub fn ticks(&self) -> u64 {
        self.ticker.ticks_so_far()
    }

    /// Finds, checks and compiles the plugin that a step's config names. No instance is started yet.
    pub fn load(
        &self,
        files: &Files,
        step: &StepConfig,
        role: Role,
        timezone: &'static str,
        health: Health,
    ) -> Result<Plugin, ConfigError> {
        let wasm = read_wasm(files, step)?;
        let sha256 = digest::sha256(&wasm);
        check_pinned_sha256(files, step, &sha256)?;

        let error = |why: String| plugin_error(files, step, &why);
        let component = self.compile(&wasm, &sha256).map_err(error)?;
        let exported_role = self.exported_role(&component).map_err(error)?;
        if exported_role != role {
            return Err(error(format!("is a {}, and cannot be used as a {}", exported_role.name(), role.name())));
        }
        let linked = self
            .linker
            .instantiate_pre(&component)
            .map_err(|why| error(format!("needs what a gateway does not offer ({why}); {REBUILD}")))?;

        let file_contents = read_step_files(files, step)?;
        Ok(Plugin {
            sha256,
            settings: serde_json::Value::Object(step.with.clone()).to_string(),
            limits: step.limits,
            files: file_contents.into(),
            timezone,
            stdio: GuestStdio::new(health.clone(), &self.clock),
            health,
            ticker: self.ticker.clone(),
            linked,
            clock: self.clock.clone(),
            _component: component,
        })
    }

    /// Tells whether `wasm` is a step or a decoder. While the caller holds the component, loading it compiles nothing.
    pub fn inspect(&self, wasm: &[u8]) -> Result<(Role, Arc<Component>), String> {
        let component = self.compile(wasm, &digest::sha256(wasm))?;
        Ok((self.exported_role(&component)?, component))
    }

    /// Compiles a component, unless it is in use already. An error can follow the plugin's name in a sentence.
    fn compile(&self, wasm: &[u8], sha256: &str) -> Result<Arc<Component>, String> {
        if wasm.starts_with(CORE_MODULE_MAGIC) {
            return Err(format!("is a core WebAssembly module, not a component; {REBUILD}"));
        }
        if !wasm.starts_with(WASM_MAGIC) {
            return Err("is not WebAssembly".into());
        }
        let mut compiled = self.compiled.lock();
        compiled.retain(|_, component| component.strong_count() > 0);
        if let Some(component) = compiled.get(sha256).and_then(Weak::upgrade) {
            return Ok(component);
        }
        let component = Arc::new(self.compile_with_cache(wasm, sha256)?);
        compiled.insert(sha256.to_owned(), Arc::downgrade(&component));
        Ok(component)
    }

    fn compile_with_cache(&self, wasm: &[u8], sha256: &str) -> Result<Component, String> {
        let cache = self.open_cache();
        if let Some(cache) = &cache
            && let Some(component) = cache.load(&self.engine, sha256)
        {
            return Ok(component);
        }
        let component = Component::new(&self.engine, wasm)
            .map_err(|why| format!("is damaged or incomplete: {}", why.root_cause()))?;
        if let Some(cache) = &cache
            && let Err(why) = cache.store(&self.engine, sha256, &component)
        {
            tracing::warn!("cannot cache compiled code: {why}");
        }
        Ok(component)
    }

    /// The cache's folder is checked at each use, as it may have been replaced since the last.
    fn open_cache(&self) -> Option<Cache> {
        let opened = Cache::open(self.cache_dir.as_ref()?, &self.clock);
        if let Err(why) = &opened {
            self.cache_warning.call_once(|| tracing::warn!("plugins are compiled without a cache: {}", describe(why)));
        }
        opened.ok()
    }

    /// The role whose interface a component exports. An error can follow the plugin's name in a sentence.
    fn exported_role(&self, component: &Component) -> Result<Role, String> {
        let component_type = component.component_type();
        let exported = component_type.exports(&self.engine).find_map(|(name, _)| parse_export_name(name));
        match exported {
            Some((role, version)) if version.starts_with("0.1.") => Ok(role),
            Some((_, version)) => Err(format!(
                "was built for edgehost:plugin@{version}, and this edgehost runs {INTERFACE_VERSION}; {REBUILD}"
            )),
            None => {
                Err(format!("exports neither a step nor a decoder of edgehost:plugin@{INTERFACE_VERSION}; {REBUILD}"))
            }
        }
    }
}

/// The role and the version in the name of an export such as `edgehost:plugin/step@0.1.0`.
fn parse_export_name(name: &str) -> Option<(Role, &str)> {
    let (interface, version) = name.strip_prefix("edgehost:plugin/")?.split_once('@')?;
    let role = [Role::Step, Role::Decoder].into_iter().find(|role| role.name() == interface)?;
    Some((role, version))
}

/// An error at the step's `plugin` key. `why` follows the plugin's name in a sentence.
fn plugin_error(files: &Files, step: &StepConfig, why: &str) -> ConfigError {
    files.error(&step.plugin, format!("the plugin {:?} {why}", step.plugin.get_ref()))
}

/// The bytes of the standard plugin or the file that a step names.
fn read_wasm(files: &Files, step: &StepConfig) -> Result<Vec<u8>, ConfigError> {
    let name = step.plugin.get_ref();
    if let Some(standard) = standard::ALL.iter().find(|standard| standard.name == name) {
        return Ok(standard.wasm());
    }
    if step.is_file() {
        return files.read(&step.plugin);
    }
    let hint = suggestion(name, standard::ALL.iter().map(|standard| standard.name));
    Err(plugin_error(files, step, &format!("is no standard plugin and no path to a .wasm file; {hint}")))
}

fn check_pinned_sha256(files: &Files, step: &StepConfig, sha256: &str) -> Result<(), ConfigError> {
    if let Some(pinned) = &step.sha256
        && !pinned.get_ref().eq_ignore_ascii_case(sha256)
    {
        let name = step.plugin.get_ref();
        return Err(files.error(pinned, format!("the plugin {name:?} is not the pinned build: its sha256 is {sha256}")));
    }
    Ok(())
}

/// Reads the files that a step's config hands to its plugin, by key.
fn read_step_files(files: &Files, step: &StepConfig) -> Result<HashMap<String, Vec<u8>>, ConfigError> {
    let memory_limit = step.limits.memory;
    let mut contents = HashMap::new();
    for (key, path) in &step.files {
        if std::fs::metadata(files.path(path)).is_ok_and(|file| ByteSize(file.len()) > memory_limit) {
            let why = format!("{} is larger than the step's limits.memory of {memory_limit}", path.get_ref());
            return Err(files.error(path, why));
        }
        contents.insert(key.clone(), files.read(path)?);
    }
    Ok(contents)
}
