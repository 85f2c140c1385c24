//! Reads refused rows from the `data_dir` alone. It needs no running gateway, and changes nothing on disk.

use std::path::Path;

use anyhow::Result;
use tracing::warn;

use super::files::{self, RefusedFolder};
use super::route::Serials;
use crate::sinks::row::Row;
use crate::support::disk;

/// A refused row, as `edgehost refused` shows it.
pub struct ListedRow<'a> {
    pub row: Row<'a>,
    pub reason: &'a str,
    /// When the row was refused, in microseconds since 1970.
    pub refused_at: i64,
    pub is_held: bool,
}

/// Calls `visit` for each of a sink's kept rows, oldest file first, and with `also_held` for its held rows too.
///
/// `visit` returns whether it wants more rows.
pub fn list(
    data_dir: &Path,
    sink: &str,
    also_held: bool,
    mut visit: impl FnMut(ListedRow<'_>) -> Result<bool>,
) -> Result<()> {
    let folder = RefusedFolder::new(data_dir, sink);
    let mut held = Serials::new();
    let mut kept = Serials::new();
    for route in folder.read_state()?.routes.values() {
        held |= route.held_rows();
        kept |= route.kept_rows();
    }
    let wanted = if also_held { kept | &held } else { kept };
    if wanted.is_empty() {
        return Ok(());
    }
    for file in folder.rows.list()? {
        for stored in folder.read_rows(file)? {
            let rows = stored.rows()?;
            for (row, serial) in Row::all(&rows).zip(stored.serials()) {
                if !wanted.contains(serial) {
                    continue;
                }
                let listed = ListedRow {
                    row,
                    reason: stored.reason(row.index),
                    refused_at: stored.refused_at_micros(row.index),
                    is_held: held.contains(serial),
                };
                if !visit(listed)? {
                    return Ok(());
                }
            }
        }
    }
    Ok(())
}

/// The size of a sink's refused rows on disk.
pub fn size_bytes(data_dir: &Path, sink: &str) -> Result<u64> {
    Ok(RefusedFolder::new(data_dir, sink).rows.size_bytes()?)
}

/// Warns of the refused rows of sinks that have left the config. Those rows stay on disk.
pub fn warn_of_removed_sinks(data_dir: &Path, is_configured: impl Fn(&str) -> bool) -> Result<()> {
    let Some(entries) = disk::if_present(std::fs::read_dir(files::root(data_dir)))? else { return Ok(()) };
    for entry in entries {
        let path = entry?.path();
        let sink = path.file_name().unwrap_or_default().to_string_lossy();
        if !is_configured(&sink) && size_bytes(data_dir, &sink).is_ok_and(|bytes| bytes > 0) {
            let advice = "put the sink back to send them, or delete that folder";
            warn!(
                "sinks.{sink} is turned off or no longer in the config, and its refused rows are in {}; {advice}",
                path.display()
            );
        }
    }
    Ok(())
}
