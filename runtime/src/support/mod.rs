//! Plumbing that knows nothing of events.

pub mod backoff;
pub mod budget;
pub mod clock;
pub mod digest;
pub mod disk;
pub mod health;
pub mod process;
pub mod text;

/// An error and its causes on one line. Libraries often repeat a cause in their own text.
pub fn describe(error: &anyhow::Error) -> String {
    let mut line = String::new();
    for cause in error.chain().map(ToString::to_string) {
        if line.is_empty() {
            line = cause;
        } else if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}
