//! What the journal holds and where it is damaged, for an operator.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::reader::{Finding, Flaw, Reader, keep_damaged};
use super::{Cursor, Entry, GATEWAY_ALERTS, Marker, Position, format, segments};
use crate::model::LogId;
use crate::model::external_log::OffsetRange;
use crate::support::disk::{self, IfExists};

#[derive(Default, Serialize)]
pub struct Segment {
    pub size_bytes: u64,
    /// The `_log` of its first events.
    pub log: Option<String>,
    /// The `_log` of each stream's events.
    pub logs: BTreeMap<String, String>,
    /// These two count what no checkpoint has yet.
    pub records: u64,
    pub events: BTreeMap<String, u64>,
    pub findings: Vec<Finding>,
}

/// By number. It changes nothing.
pub fn inspect(data_dir: &Path, cursor: &Cursor) -> Result<BTreeMap<u64, Segment>> {
    let (files, mut all) = (segments(data_dir), BTreeMap::<u64, Segment>::new());
    for number in files.list()? {
        all.entry(number).or_default().size_bytes =
            disk::if_present(files.path(number).metadata())?.map_or(0, |it| it.len());
    }
    let mut reader = Reader::new(files, cursor.position, None);
    while let Some((position, log, record)) = reader.next(Position::END)? {
        let segment = all.entry(position.segment).or_default();
        segment.records += 1;
        for run in record.runs.iter().filter(|run| run.stream != GATEWAY_ALERTS) {
            if !segment.logs.contains_key(run.stream) {
                let stream_log =
                    run.span.as_ref().map_or_else(|| log.of_stream(run.stream), OffsetRange::log).to_string();
                segment.log.get_or_insert_with(|| stream_log.clone());
                segment.logs.insert(run.stream.to_owned(), stream_log);
            }
            *segment.events.entry(run.stream.to_owned()).or_default() += run.count - cursor.done_of(log, run);
        }
    }
    reader.findings.into_iter().for_each(|finding| all.entry(finding.segment).or_default().findings.push(finding));
    Ok(all)
}

/// A frame of this very size that means nothing, so that those after it keep their places.
fn filler(log: LogId, offset: u64, size_bytes: u64) -> Result<Option<Vec<u8>>> {
    let (mut frame, mut entry) =
        (Vec::new(), Entry::marked(&"".into(), Marker::Nothing, &crate::support::clock::Clock::system()));
    entry.received_at = 0;
    let Some(padding) = size_bytes.checked_sub(format::write_frame(&mut frame, (log, offset, 0), &entry, |_, _| 0)?)
    else {
        return Ok(None);
    };
    entry.padding_bytes = padding as usize;
    frame.clear();
    format::write_frame(&mut frame, (log, offset, 0), &entry, |_, _| 0)?;
    Ok(Some(frame))
}

/// Sets a segment's damage aside and rewrites it without. Only the owner of the `data_dir` may.
pub fn repair(data_dir: &Path, number: u64, findings: &[Finding]) -> Result<()> {
    let files = segments(data_dir);
    let path = files.path(number);
    let mend = || {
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
            replacement.into_iter().for_each(|replacement| _ = bytes.splice(range.clone(), replacement));
        }
        anyhow::Ok(disk::write_whole(&path, [bytes], IfExists::Replace)?)
    };
    mend().with_context(|| format!("cannot repair {}", path.display()))
}
