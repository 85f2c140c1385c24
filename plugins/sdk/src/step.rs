//! Steps that work on whole columns.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::step::edgehost::plugin::types as wit;
use crate::bindings::step::exports::edgehost::plugin::step::Guest;
use crate::{Alert, Batch, Field, Kind, Outcome, Plan, settings};

/// A step that sees a batch as columns. Export it with [`export_step!`](crate::export_step).
pub trait Step: Sized + 'static {
    /// The step's `with` table.
    type Settings: DeserializeOwned;

    /// Tells `plan` what the step reads and writes. `edgehost check` shows an error to the user.
    fn configure(settings: Self::Settings, plan: &mut Planner) -> Result<Self, String>;

    fn process(&mut self, batch: Batch) -> Result<Outcome, String>;

    /// Called only after [`Planner::stateful`].
    fn save(&self) -> Vec<u8> {
        Vec::new()
    }

    fn restore(&mut self, _state: &[u8]) -> Result<(), String> {
        Ok(())
    }
}

/// Collects what a step needs and makes, and checks it against the stream's columns.
pub struct Planner {
    input: Vec<Field>,
    plan: Plan,
}

impl Planner {
    pub fn new(input: Vec<Field>) -> Self {
        Self { input, plan: Plan { reads: vec![], writes: vec![], removes: vec![], stateful: false } }
    }

    /// The columns that rows have when they reach the step.
    pub fn input(&self) -> &[Field] {
        &self.input
    }

    /// The kind of a column, or an error that names the nearest one.
    pub fn kind_of(&self, name: &str) -> Result<Kind, String> {
        let field = self.input.iter().find(|field| field.name == name);
        field.map(|field| field.kind).ok_or_else(|| {
            let names: Vec<&str> = self.input.iter().map(|field| field.name.as_str()).collect();
            let hint = match settings::nearest(name, &names) {
                Some(near) => format!("did you mean {near:?}?"),
                None => format!("it has {}", names.join(", ")),
            };
            format!("reads {name:?}, which the stream lacks; {hint}")
        })
    }

    /// Asks for a column. Returns its place in [`Batch::columns`], and its kind.
    pub fn read(&mut self, name: &str) -> Result<(usize, Kind), String> {
        let kind = self.kind_of(name)?;
        let reads = &mut self.plan.reads;
        let place = reads.iter().position(|read| read == name).unwrap_or_else(|| {
            reads.push(name.to_owned());
            reads.len() - 1
        });
        Ok((place, kind))
    }

    /// Asks for a column of one kind. A long passes for a double: see [`crate::Column::widen`].
    pub fn read_as(&mut self, name: &str, wanted: Kind) -> Result<usize, String> {
        match self.read(name)? {
            (place, kind) if kind == wanted || (kind, wanted) == (Kind::Long, Kind::Double) => Ok(place),
            (_, kind) => Err(format!("reads {name:?} as a {}, but it is a {}", wanted.name(), kind.name())),
        }
    }

    /// Adds a column or replaces one. [`Outcome::columns`] follows the order of these calls.
    pub fn write(&mut self, name: &str, kind: Kind) {
        self.plan.writes.push(Field { name: name.to_owned(), kind });
    }

    pub fn remove(&mut self, name: &str) -> Result<(), String> {
        self.kind_of(name)?;
        self.plan.removes.push(name.to_owned());
        Ok(())
    }

    /// Has the host store the step's state with each checkpoint.
    pub fn stateful(&mut self) {
        self.plan.stateful = true;
    }

    pub fn finish(self) -> Plan {
        self.plan
    }
}

impl Default for Outcome {
    /// Keeps every row and adds nothing.
    fn default() -> Self {
        Self { keep: None, columns: vec![], rejections: vec![], alerts: vec![] }
    }
}

impl Outcome {
    /// Sends a row to `rejects`. Of several reasons for one row, the first counts.
    pub fn reject(&mut self, row: usize, reason: impl Into<String>) {
        self.rejections.push(wit::Rejection { row: row as u32, reason: reason.into() });
    }

    pub fn alert(&mut self, row: usize, alert: Alert) {
        let Alert { level, rule, key, message } = alert;
        self.alerts.push(wit::Alert { row: row as u32, level, rule, key, message });
    }
}

/// Encodes state as CBOR, which names its fields: a later build may add `#[serde(default)]` ones.
pub fn save_state(state: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(state, &mut bytes).expect("the state can be serialised");
    bytes
}

pub fn restore_state<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    ciborium::from_reader(bytes).map_err(|error| error.to_string())
}

thread_local! {
    static INSTANCE: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

pub(crate) fn install(plugin: impl Any) {
    INSTANCE.set(Some(Box::new(plugin)));
}

pub(crate) fn with_installed<T: Any, R>(call: impl FnOnce(&mut T) -> R) -> R {
    INSTANCE.with_borrow_mut(|slot| {
        call(slot.as_mut().and_then(|plugin| plugin.downcast_mut()).expect("the host configures a plugin first"))
    })
}

pub struct Export<T>(PhantomData<T>);

impl<T: Step> Guest for Export<T> {
    fn configure(json: String, input: Vec<Field>) -> Result<Plan, String> {
        let mut planner = Planner::new(input);
        install(T::configure(settings::parse(&json)?, &mut planner)?);
        Ok(planner.finish())
    }

    fn process(batch: Batch) -> Result<Outcome, String> {
        with_installed(|step: &mut T| step.process(batch))
    }

    fn save() -> Vec<u8> {
        with_installed(|step: &mut T| step.save())
    }

    fn restore(state: Vec<u8>) -> Result<(), String> {
        with_installed(|step: &mut T| step.restore(&state))
    }
}

/// Makes a type that implements [`Step`] the crate's plugin.
#[macro_export]
macro_rules! export_step {
    ($step:ty) => {
        const _: () = {
            type Exported = $crate::Export<$step>;
            #[cfg(target_arch = "wasm32")]
    $crate::bindings::step::export_step_world!(Exported with_types_in $crate::bindings::step);
            // Native builds export nothing; this keeps the step from counting as dead code there.
            let _ = <Exported as $crate::bindings::step::exports::edgehost::plugin::step::Guest>::process;
        };
    };
}
