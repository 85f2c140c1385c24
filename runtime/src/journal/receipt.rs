//! What a source gets back when it appends an entry.

use std::sync::Arc;

use tokio::sync::watch;

use crate::config::ByteSize;

/// Why an entry was not taken. Nothing of it is kept.
#[derive(Clone, Debug, thiserror::Error)]
pub enum AppendError {
    #[error(
        "the backlog has used up disk_limit ({0}); events are taken again when the lake and the sinks catch up, or refused rows are dealt with"
    )]
    Full(ByteSize),
    #[error("No space left on the disk of data_dir, beside what the next checkpoint needs")]
    DiskFull,
    #[error("the disk is not keeping up")]
    Busy,
    #[error("this is more than a quarter of disk_limit ({0}), so it can never be taken")]
    NeverFits(ByteSize),
    #[error("the journal cannot be written: {0}")]
    Failed(Arc<str>),
    #[error("the gateway is stopping")]
    Closed,
}

/// The result of writing a group of entries. It is `None` until the write has ended.
pub(super) type WriteResult = Option<Result<(), AppendError>>;

/// Tells a source when its entry is durable.
#[must_use = "nothing may be acknowledged before the receipt resolves"]
pub struct Receipt(pub(super) watch::Receiver<WriteResult>);

impl Receipt {
    /// Why the entry was not taken, if that is known by now.
    pub fn refusal(&self) -> Option<AppendError> {
        self.0.borrow().clone()?.err()
    }

    /// Resolves when the entry, and all that came before it, is on disk.
    pub async fn durable(mut self) -> Result<(), AppendError> {
        let result = self.0.wait_for(Option::is_some).await.ok().and_then(|result| result.clone());
        result.unwrap_or(Err(AppendError::Closed))
    }
}
