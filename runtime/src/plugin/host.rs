//! Finds, checks and compiles plugins.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Once, Weak};

use anyhow::Result;
use parking_lot::Mutex;
use wasmtime::Engine;
use wasmtime::component::{Component, InstancePre, Linker};

use super::cache::Cache;
use super::output::Output;
use super::sandbox::{self, Context};
use super::ticker::Ticker;
use super::{address_space, standard};
use crate::config::{ByteSize, ConfigError, Files, Limits, StepConfig};
use crate::support::clock::Clock;
use crate::support::health::Health;
use crate::support::text::suggestion;
use crate::support::{describe, digest};

const INTERFACE_VERSION: &str = "0.1.0";
const REBUILD: &str = "rebuild it on the SDK that `edgehost plugin new` writes, with `cargo build --release --target wasm32-wasip2` or `cargo component build --release`";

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

pub struct Host {
    pub clock: Clock,
    engine: Engine,
    linker: Linker<Context>,
    ticker: Ticker,
    cache_dir: Option<PathBuf>,
    cache_warning: Once,
    /// By SHA-256, for as long as any step uses them.
    compiled: Mutex<HashMap<String, Weak<Component>>>,
}

/// A compiled plugin, with all that its instances may see.
pub struct Plugin {
    pub sha256: String,
    pub health: Health,
    pub(super) settings: String,
    pub(super) limits: Limits,
    pub(super) files: Arc<HashMap<String, Vec<u8>>>,
    pub(super) timezone: &'static str,
    pub(super) output: Output,
    pub(super) ticker: Ticker,
    pub(super) linked: InstancePre<Context>,
    _component: Arc<Component>,
}

impl Host {
    /// It grows while any plugin runs.
    pub fn ticks(&self) -> u64 {
        self.ticker.ticks_so_far()
    }

    /// `EDGEHOST_CACHE_DIR` overrides `cache_dir`.
    pub fn new(cache_dir: Option<PathBuf>, clock: &Clock) -> Result<Self> {
        let mut config = wasmtime::Config::new();
        config.epoch_interruption(true).wasm_backtrace_max_frames(None).relaxed_simd_deterministic(true);
        address_space::fit(&mut config);
        let engine = Engine::new(&config)?;
        let cache_dir =
            std::env::var_os("EDGEHOST_CACHE_DIR").filter(|dir| !dir.is_empty()).map(PathBuf::from).or(cache_dir);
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

    /// The folder is checked at each use, as it may have been replaced since the last.
    fn cache(&self) -> Option<Cache> {
        let opened = Cache::open(self.cache_dir.as_ref()?);
        if let Err(why) = &opened {
            self.cache_warning.call_once(|| tracing::warn!("plugins are compiled without a cache: {}", describe(why)));
        }
        opened.ok()
    }

    fn compile_or_load(&self, wasm: &[u8], sha256: &str) -> Result<Component, String> {
        let cache = self.cache();
        if let Some(component) = cache.as_ref().and_then(|cache| cache.load(&self.engine, sha256)) {
            return Ok(component);
        }
        let component = Component::new(&self.engine, wasm)
            .map_err(|why| format!("is damaged or incomplete: {}", why.root_cause()))?;
        if let Some(Err(why)) = cache.map(|cache| cache.store(&self.engine, sha256, &component)) {
            tracing::warn!("cannot cache compiled code: {why}");
        }
        Ok(component)
    }

    fn compile(&self, wasm: &[u8], sha256: &str) -> Result<Arc<Component>, String> {
        match wasm {
            [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => {
                return Err(format!("is a core WebAssembly module, not a component; {REBUILD}"));
            }
            [0, b'a', b's', b'm', ..] => {}
            _ => return Err("is not WebAssembly".into()),
        }
        let mut compiled = self.compiled.lock();
        compiled.retain(|_, component| component.strong_count() > 0);
        if let Some(component) = compiled.get(sha256).and_then(Weak::upgrade) {
            return Ok(component);
        }
        let component = Arc::new(self.compile_or_load(wasm, sha256)?);
        compiled.insert(sha256.to_owned(), Arc::downgrade(&component));
        Ok(component)
    }

    fn role(&self, component: &Component) -> Result<Role, String> {
        let shape = component.component_type();
        let exported = shape.exports(&self.engine).find_map(|(name, _)| {
            let (interface, version) = name.strip_prefix("edgehost:plugin/")?.split_once('@')?;
            Some(([Role::Step, Role::Decoder].into_iter().find(|role| role.name() == interface)?, version))
        });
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

    /// Whether a component is a step or a decoder. While it is held, loading it compiles nothing.
    pub fn inspect(&self, wasm: &[u8]) -> Result<(Role, Arc<Component>), String> {
        let component = self.compile(wasm, &digest::sha256(wasm))?;
        Ok((self.role(&component)?, component))
    }

    pub fn load(
        &self,
        files: &Files,
        step: &StepConfig,
        role: Role,
        timezone: &'static str,
        health: Health,
    ) -> Result<Plugin, ConfigError> {
        let name = step.plugin.get_ref();
        let error = |why: String| files.error(&step.plugin, format!("the plugin {name:?} {why}"));
        let wasm = match standard::ALL.iter().find(|standard| standard.name == name) {
            Some(standard) => standard.wasm(),
            None if step.is_file() => files.read(&step.plugin)?,
            None => {
                return Err(error(format!(
                    "is no standard plugin and no path to a .wasm file; {}",
                    suggestion(name, standard::ALL.iter().map(|it| it.name))
                )));
            }
        };
        let sha256 = digest::sha256(&wasm);
        if let Some(pinned) = step.sha256.as_ref().filter(|pinned| !pinned.get_ref().eq_ignore_ascii_case(&sha256)) {
            return Err(
                files.error(pinned, format!("the plugin {name:?} is not the pinned build: its sha256 is {sha256}"))
            );
        }
        let component = self.compile(&wasm, &sha256).map_err(error)?;
        let found = self.role(&component).map_err(error)?;
        if found != role {
            return Err(error(format!("is a {}, and cannot be used as a {}", found.name(), role.name())));
        }
        let linked = self
            .linker
            .instantiate_pre(&component)
            .map_err(|why| error(format!("needs what a gateway does not offer ({why}); {REBUILD}")))?;

        let mut contents = HashMap::new();
        for (key, path) in &step.files {
            if std::fs::metadata(files.path(path)).is_ok_and(|file| ByteSize(file.len()) > step.limits.memory) {
                return Err(files.error(
                    path,
                    format!("{} is larger than the step's limits.memory of {}", path.get_ref(), step.limits.memory),
                ));
            }
            contents.insert(key.clone(), files.read(path)?);
        }
        Ok(Plugin {
            sha256,
            settings: serde_json::Value::Object(step.with.clone()).to_string(),
            limits: step.limits,
            files: contents.into(),
            timezone,
            output: Output::new(health.clone()),
            health,
            ticker: self.ticker.clone(),
            linked,
            _component: component,
        })
    }
}
