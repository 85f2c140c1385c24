//! What the journal holds and where it is damaged, for an operator.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::format::FrameSite;
use super::reader::{Finding, Flaw, Reader, keep_damaged};
use super::{Cursor, Entry, GATEWAY_ALERTS, Marker, Position, format, segments};
use crate::model::LogId;
use crate::support::disk::{self, IfExists};

#[derive(Default, Serialize)]
pub struct Segment {
    pub size_bytes: u64,
    /// The `_log` of the segment's first events.
    pub log: Option<String>,
    /// The `_log` of each stream's events.
    pub logs: BTreeMap<String, String>,
    /// How many of its records no checkpoint has yet.
    pub records: u64,
    /// How many events of each stream no checkpoint has yet.
    pub events: BTreeMap<String, u64>,
    pub findings: Vec<Finding>,
}

/// Describes each segment, by its number. It changes nothing on disk.
pub fn inspect(data_dir: &Path, cursor: &Cursor) -> Result<BTreeMap<u64, Segment>> {
    let files = segments(data_dir);
    let mut all = BTreeMap::<u64, Segment>::new();
    for number in files.list()? {
        let metadata = disk::if_present(files.path(number).metadata())?;
        all.entry(number).or_default().size_bytes = metadata.map_or(0, |metadata| metadata.len());
    }
    let mut reader = Reader::new(files, cursor.position, None);
    while let Some(record) = reader.next(Position::END)? {
        let segment = all.entry(record.position.segment).or_default();
        segment.records += 1;
        for run in record.runs.iter().filter(|run| run.stream != GATEWAY_ALERTS) {
            if !segment.logs.contains_key(run.stream) {
                let log = run.log(record.log).to_string();
                segment.log.get_or_insert_with(|| log.clone());
                segment.logs.insert(run.stream.to_owned(), log);
            }
            let new_events = run.count - cursor.events_done(record.log, run);
            *segment.events.entry(run.stream.to_owned()).or_default() += new_events;
        }
    }
    for finding in reader.findings {
        all.entry(finding.segment).or_default().findings.push(finding);
    }
    Ok(all)
}

/// A frame of exactly `size_bytes` that means nothing, so that later frames keep their offsets.
///
/// `None` if even an empty frame is larger.
fn filler(log: LogId, offset: u64, size_bytes: u64) -> Result<Option<Vec<u8>>> {
    let site = FrameSite { log, offset, synced: 0 };
    let mut entry = Entry { marker: Marker::Nothing, ..Entry::received_at(&"".into(), 0) };
    let empty_bytes = format::write_frame(&mut std::io::sink(), site, &entry, |_, _| 0)?;
    let Some(padding_bytes) = size_bytes.checked_sub(empty_bytes) else { return Ok(None) };
    entry.padding_bytes = padding_bytes as usize;
    let mut frame = Vec::new();
    format::write_frame(&mut frame, site, &entry, |_, _| 0)?;
    Ok(Some(frame))
}

/// Sets a segment's damaged bytes aside, and rewrites the segment without them. The caller must own the `data_dir`.
pub fn repair(data_dir: &Path, number: u64, findings: &[Finding]) -> Result<()> {
    let files = segments(data_dir);
    let path = files.path(number);
    let rewrite = || {
        let mut bytes = disk::read_past_bad_sectors(&path)?;
        for &Finding { offset, size_bytes, flaw, log, .. } in findings {
            let range = offset as usize..(offset + size_bytes) as usize;
            if flaw != Flaw::Torn {
                keep_damaged(&files, number, offset, &bytes[range.clone()])?;
            }
            let replacement = match (flaw, log) {
                (Flaw::Header, Some(log)) => Some(format::segment_header(log)),
                (Flaw::Damaged, Some(log)) if range.end < bytes.len() => filler(log, offset, size_bytes)?,
                _ => Some(Vec::new()),
            };
            if let Some(replacement) = replacement {
                bytes.splice(range, replacement);
            }
        }
        anyhow::Ok(disk::write_whole(&path, [bytes], IfExists::Replace)?)
    };
    rewrite().with_context(|| format!("cannot repair {}", path.display()))
}
