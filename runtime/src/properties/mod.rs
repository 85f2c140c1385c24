//! What must hold for each reader that we wrote, on any bytes. Each function panics if it does not.
//! The tests beside it draw inputs from a seed, and `scripts/fuzz` searches for them.

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, AsArray};
use arrow::datatypes::{Float64Type, Int64Type, TimestampMicrosecondType};
use futures::executor::block_on;
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;

use crate::clients::mqtt::{Packet, Version, Wire};
use crate::decode::RowDecoder;
use crate::formats::{self, Format};
use crate::gateway::Config;
use crate::journal::format::{self, FrameSite};
use crate::journal::{self, Entry, Position, Reader};
use crate::model::bronze::Envelope;
use crate::model::json::split;
use crate::model::limits::MAX_IN_FLIGHT_BYTES;
use crate::model::{LogId, TIME_RANGE};
use crate::support::clock::Clock;

fn decoder() -> RowDecoder {
    const STREAM: &str = r#"
        [streams.s]
        timezone = "Europe/Paris"
        columns = { n = "long", v = "double", t = "timestamp", b = "boolean", s = "string", deep = { type = "long", from = "o.0" } }
    "#;
    static CONFIG: LazyLock<Config> = LazyLock::new(|| Config::parse(&[(Path::new("s.toml"), STREAM.into())]).unwrap());
    RowDecoder::new(&CONFIG.streams["s"])
}

/// Each event is one row or one reject. A row's values are in range, and agree with serde_json's.
pub fn values(body: &[u8]) {
    let events: Vec<&[u8]> = split::events(body).collect();
    let envelope = Envelope { topic: Some("t"), ..Envelope::default() };
    let decoded = decoder().decode(events.len(), events.iter().enumerate().map(|(at, it)| (at, envelope, *it)));
    assert_eq!(decoded.bronze_rows.len() + decoded.rejections.len(), events.len());
    let [longs, doubles, times, ..] = &decoded.columns[..] else { unreachable!() };
    assert!(doubles.as_primitive::<Float64Type>().iter().flatten().all(f64::is_finite));
    assert!(times.as_primitive::<TimestampMicrosecondType>().iter().flatten().all(|it| TIME_RANGE.contains(&it)));
    for extra in decoded.extra.iter().flatten() {
        assert!(serde_json::from_str::<serde::de::IgnoredAny>(extra).is_ok(), "{extra}");
    }
    for (row, event) in decoded.bronze_rows.iter().enumerate() {
        if let Some(n) = serde_json::from_slice::<Value>(events[*event as usize]).ok().and_then(|it| it["n"].as_i64()) {
            assert_eq!(longs.is_valid(row).then(|| longs.as_primitive::<Int64Type>().value(row)), Some(n));
        }
    }
}

/// Each row of CSV becomes a JSON object, which is then one row or one reject. Returns the objects.
pub fn csv(text: &[u8]) -> Option<Vec<Value>> {
    let mut decoder = decoder();
    let mut events = Vec::new();
    let format @ Format::Csv(_) = Format::detect(text, true, &decoder).ok()? else { return None };
    let mut take = |chunk: &formats::Chunk| {
        events.extend(chunk.events().map(<[u8]>::to_vec));
        Ok(())
    };
    let context = format.read(text, &mut take).ok()?.context(None);
    let envelope = Envelope { context: context.as_deref(), ..Envelope::default() };
    let decoded = decoder.decode(events.len(), events.iter().enumerate().map(|(at, it)| (at, envelope, &it[..])));
    assert_eq!(decoded.bronze_rows.len() + decoded.rejections.len(), events.len());
    Some(events.iter().map(|event| Value::Object(serde_json::from_slice(event).unwrap())).collect())
}

/// The topic and payload of each publish, until the first error. Other packets are `None`.
fn packets(bytes: &[u8], version: Version, piece_bytes: usize) -> Vec<Option<(Vec<u8>, Vec<u8>)>> {
    let (mut theirs, ours) = tokio::io::duplex(piece_bytes);
    let mut wire = Wire::new(Box::new(ours), version, Arc::new(Semaphore::new(MAX_IN_FLIGHT_BYTES)));
    wire.logged_in = true;
    let read = async move {
        let mut all = Vec::new();
        while let Ok(packet) = wire.receive().await {
            all.push(if let Packet::Publish(it) = packet { Some((it.topic.into(), it.payload.into())) } else { None });
        }
        all
    };
    block_on(futures::future::join(read, async move { theirs.write_all(bytes).await })).0
}

/// How the network cuts the bytes makes no difference.
pub fn mqtt(bytes: &[u8]) {
    for version in [Version::V3, Version::V5] {
        assert_eq!(packets(bytes, version, 1 + bytes.len() % 7), packets(bytes, version, bytes.len().max(1)));
    }
}

/// Each three bytes damage a byte of a segment. Only damaged records are lost, and none is changed.
pub fn journal(damage: &[u8]) {
    const RECORDS: usize = 12;
    let log = LogId(uuid::Uuid::from_u128(7));
    if let Some(record) = format::read_record(damage, Position::default(), log) {
        for run in &record.runs {
            assert!(record.events(run).count() <= damage.len());
        }
    }

    let payload = |n: usize| [&format::MARK[..], &[n as u8; 9]].concat().repeat(n);
    let mut whole = format::segment_header(log);
    let mut frames = Vec::new();
    for n in 0..RECORDS {
        let mut entry = Entry::new(&"test".into(), &Clock::system());
        entry.push("s", Envelope::default(), 0, [&payload(n)[..]]);
        let start = whole.len();
        let site = FrameSite { log, offset: start as u64, synced: start as u64 };
        format::write_frame(&mut whole, site, &entry, |_, _| n as u64).unwrap();
        frames.push(start..whole.len());
    }

    let mut damaged = whole.clone();
    let frame_bytes = &mut damaged[format::SEGMENT_HEADER_BYTES..];
    let (changes, _) = damage.as_chunks();
    for [high, low, change] in changes {
        frame_bytes[usize::from(u16::from_be_bytes([*high, *low])) % frame_bytes.len()] ^= change;
    }

    let data_dir = std::env::temp_dir().join(format!("edgehost-{}", LogId::random()));
    let segments = journal::segments(&data_dir);
    std::fs::create_dir_all(&segments.dir).unwrap();
    std::fs::write(segments.path(0), &damaged).unwrap();
    let mut reader = Reader::new(segments, Position::default(), None);
    let mut read = Vec::new();
    while let Some(record) = reader.next(Position::END).unwrap() {
        for event in record.runs.iter().flat_map(|run| record.events(run)) {
            read.push((event.seq as usize, event.payload.to_vec()));
        }
    }
    std::fs::remove_dir_all(data_dir).unwrap();
    let intact = (0..RECORDS).filter(|n| damaged[frames[*n].clone()] == whole[frames[*n].clone()]);
    assert_eq!(read, intact.map(|n| (n, payload(n))).collect::<Vec<_>>());
}
