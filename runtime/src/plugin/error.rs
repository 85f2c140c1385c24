//! The ways in which a plugin can fail. Their texts become reasons in `rejects`, and errors in a config.

use std::time::Duration;

use super::limits::{MAX_RESULT_BYTES, MAX_STATE_BYTES, MAX_TEXT_BYTES};
use crate::config::ByteSize;
use crate::support::text::clip;

/// Why a call into the sandbox did not return.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("it ran longer than its time limit of {0:?}")]
    TimedOut(Duration),
    #[error("it overflowed its stack")]
    StackOverflow,
    /// Holds what the guest's panic handler printed.
    #[error("{0}")]
    GuestPanicked(String),
    #[error("it made a call that the host could not serve")]
    HostPanicked,
    #[error("it returned more than the limit of {}", ByteSize(MAX_RESULT_BYTES as u64))]
    ResultTooLarge,
    /// Holds the root cause that wasmtime reported, such as another trap or the memory limit.
    #[error("{0}")]
    Other(String),
}

/// Why a step or a decoder could not do what it was asked. The text can follow "the plugin failed:".
#[derive(Debug, thiserror::Error)]
pub enum PluginError {
    #[error("failed to start: {0}")]
    Start(CallError),
    #[error(transparent)]
    Call(#[from] CallError),
    /// The guest returned an error of its own, with this text.
    #[error("{0}")]
    Guest(String),
    /// The guest's answer breaks the rules of the interface. The text describes the answer.
    #[error("it returned {0}")]
    InvalidAnswer(String),
    #[error("it cannot save its state: {0}")]
    Save(CallError),
    #[error("its state grew past the limit of {}", ByteSize(MAX_STATE_BYTES as u64))]
    StateTooLarge,
    #[error("cannot restore its state: {0}")]
    Restore(String),
}

impl PluginError {
    pub fn from_guest(text: String) -> Self {
        Self::Guest(clip_guest_text(&text))
    }
}

/// Cuts a text that a guest returned, which may have any length, to [`MAX_TEXT_BYTES`].
pub fn clip_guest_text(text: &str) -> String {
    clip(text, MAX_TEXT_BYTES).into_owned()
}
