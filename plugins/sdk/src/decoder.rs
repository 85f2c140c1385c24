//! Decoders turn a binary payload into one JSON object. See [`macro@crate::decoder`].

use std::fmt::Display;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::decoder::exports::edgehost::plugin::decoder::Guest;
pub use crate::bindings::decoder::exports::edgehost::plugin::decoder::Message;
use crate::settings;
use crate::step::{install, with_installed};

impl Message {
    /// A message with no topic or headers, for tests.
    pub fn new(payload: impl Into<Vec<u8>>) -> Self {
        Self { topic: String::new(), headers: Vec::new(), received_at: 0, payload: payload.into() }
    }
}

#[doc(hidden)]
pub trait Decoder {
    type Settings: DeserializeOwned + 'static;

    fn decode(settings: &Self::Settings, message: &Message) -> Result<String, String>;
}

#[doc(hidden)]
pub fn to_json(decoded: Result<impl Serialize, impl Display>) -> Result<String, String> {
    serde_json::to_string(&decoded.map_err(|error| error.to_string())?).map_err(|error| error.to_string())
}

#[doc(hidden)]
pub struct Export<T>(PhantomData<T>);

impl<T: Decoder> Guest for Export<T> {
    fn configure(json: String) -> Result<(), String> {
        settings::parse::<T::Settings>(&json).map(install)
    }

    fn decode(messages: Vec<Message>) -> Vec<Result<String, String>> {
        with_installed(|settings| messages.iter().map(|message| T::decode(settings, message)).collect())
    }
}
