//! Files of any size, each loaded once. They come from a watched folder ([`inbox`]) or from `edgehost load`.
//!
//! A file is read twice. The first pass, the [`survey`], names its content, and refuses it whole if it cannot be
//! read. In the second, the [`loader`] journals how far it has got with the events, so a load that was cut
//! short resumes and one that is repeated adds nothing. [`history`] describes what is remembered of each file.

mod config;
mod history;
mod inbox;
mod input;
mod loader;
mod pruning;
mod removal;
mod routes;
mod survey;

use config::InboxConfig;
pub use config::REGISTRATION;
pub use input::Input;
pub use loader::{LoadJob, LoadOutcome, Loader};
pub use survey::Survey;
