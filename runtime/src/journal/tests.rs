use futures::executor::block_on;

use super::*;
use crate::model::LogId;
use crate::model::bronze::Envelope;

fn open(dir: &Path, limit_bytes: u64) -> (Journal, JoinHandle<()>) {
    Journal::open(
        dir,
        &Cursor::default(),
        Recovered::default(),
        Arc::new(Budget::new(limit_bytes)),
        Health::new("journal", &Clock::system()),
        &Clock::system(),
    )
    .unwrap()
}

fn entry(payload: &str) -> Entry {
    let mut entry = Entry::new(&"test".into(), &Clock::system());
    entry.push("s", Envelope { topic: Some("t"), ..Envelope::default() }, 0, [payload.as_bytes()]);
    entry
}

/// Writes each payload with an fsync of its own, as one log.
fn write_log(dir: &Path, payloads: &[&str]) {
    let (journal, thread) = open(dir, 1 << 30);
    for payload in payloads {
        block_on(journal.append(|_| entry(payload)).durable()).unwrap();
    }
    journal.close();
    thread.join().unwrap();
}

fn read_all(dir: &Path) -> Vec<(LogId, u64, String)> {
    let (journal, _) = open(dir, 1 << 30);
    let mut reader = journal.reader(Position::default());
    let mut events = Vec::new();
    while let Some(record) = reader.next(journal.end()).unwrap() {
        for event in record.runs.iter().flat_map(|run| record.events(run)) {
            events.push((record.log, event.seq, String::from_utf8_lossy(event.payload).into()));
        }
    }
    journal.close();
    events
}

fn payloads(dir: &Path) -> Vec<String> {
    read_all(dir).into_iter().map(|event| event.2).collect()
}

fn spoil(dir: &Path, text: &str) {
    let path = segments(dir).path(0);
    let mut bytes = std::fs::read(&path).unwrap();
    let at = memchr::memmem::find(&bytes, text.as_bytes()).unwrap();
    bytes[at] ^= 1;
    std::fs::write(path, bytes).unwrap();
}

#[test]
fn each_start_begins_a_new_log_numbered_from_zero() {
    let dir = tempfile::tempdir().unwrap();
    write_log(dir.path(), &["a", "b"]);
    write_log(dir.path(), &["c"]);
    let events = read_all(dir.path());
    assert_eq!(events.iter().map(|event| event.1).collect::<Vec<_>>(), [0, 1, 0]);
    assert!(events[0].0 == events[1].0 && events[1].0 != events[2].0);
}

#[test]
fn a_tail_torn_at_any_byte_leaves_the_whole_frames() {
    let dir = tempfile::tempdir().unwrap();
    write_log(dir.path(), &["first", "second"]);
    let path = segments(dir.path()).path(0);
    let whole = std::fs::read(&path).unwrap();
    let first_end = memchr::memmem::find(&whole, b"first").unwrap() + 5;
    for length in 0..whole.len() {
        std::fs::write(&path, &whole[..length]).unwrap();
        assert_eq!(payloads(dir.path()), ["first"][..usize::from(length >= first_end)]);
    }
}

#[test]
fn damage_in_the_middle_costs_only_its_frame_and_is_kept() {
    let dir = tempfile::tempdir().unwrap();
    write_log(dir.path(), &["first", "second", "third"]);
    spoil(dir.path(), "second");
    assert_eq!(payloads(dir.path()), ["first", "third"]);
    assert_eq!(std::fs::read_dir(dir.path().join("journal/damaged")).unwrap().count(), 1);
}

#[test]
fn damage_in_the_last_frame_is_kept_too() {
    let dir = tempfile::tempdir().unwrap();
    write_log(dir.path(), &["first", "second"]);
    spoil(dir.path(), "second");
    assert_eq!(payloads(dir.path()), ["first"]);
    assert_eq!(std::fs::read_dir(dir.path().join("journal/damaged")).unwrap().count(), 1);
}

#[test]
fn a_hole_in_the_last_write_leaves_no_gap_in_the_numbers() {
    let dir = tempfile::tempdir().unwrap();
    let (journal, thread) = open(dir.path(), 1 << 30);
    block_on(journal.append(|_| entry("synced")).durable()).unwrap();
    journal.0.queue.lock().group.entries.extend([entry("lost"), entry("survivor")]);
    journal.close();
    thread.join().unwrap();
    spoil(dir.path(), "lost");
    assert_eq!(payloads(dir.path()), ["synced"]);
}

#[test]
fn a_failed_write_is_refused_forgotten_and_followed_by_a_new_log() {
    let dir = tempfile::tempdir().unwrap();
    // So small a budget closes the segment after each write.
    let (journal, thread) = open(dir.path(), 32);
    let key = Namespace::IdempotencyKeys.key(&[b"k"]);
    let write = |payload| {
        let mut entry = entry(payload);
        entry.update_state(StateUpdate::set(key, &payload));
        block_on(journal.append(|_| entry).durable())
    };
    write("before").unwrap();
    std::fs::rename(dir.path().join("journal"), dir.path().join("away")).unwrap();
    assert!(matches!(write("failed"), Err(AppendError::Failed(_))));
    assert_eq!(journal.stored_value::<String>(key).unwrap(), "before");
    std::fs::rename(dir.path().join("away"), dir.path().join("journal")).unwrap();
    write("after").unwrap();
    journal.close();
    thread.join().unwrap();

    let events = read_all(dir.path());
    assert_eq!(
        events.iter().map(|event| (event.1, event.2.as_str())).collect::<Vec<_>>(),
        [(0, "before"), (0, "after")]
    );
    assert_ne!(events[0].0, events[1].0);
    assert_eq!(open(dir.path(), 32).0.stored_value::<String>(key).unwrap(), "after");
}

#[test]
fn a_newer_format_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    write_log(dir.path(), &["a"]);
    let path = segments(dir.path()).path(0);
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[8] += 1;
    let crc = crc32fast::hash(&bytes[..28]);
    bytes[28..32].copy_from_slice(&crc.to_le_bytes());
    std::fs::write(path, bytes).unwrap();
    let error = Recovered::default().catch_up(dir.path(), &Cursor::default()).unwrap_err();
    assert!(format!("{error:#}").contains("newer edgehost"));
}

#[test]
fn a_flood_in_one_namespace_is_bounded_and_spares_the_others() {
    let mut state = SourceState::default();
    let kept = Namespace::Progress.key(&[b"poll"]);
    state.apply(StateUpdate::set(kept, &7_u8));
    for n in 0..120_000_u32 {
        state.apply(StateUpdate::set(Namespace::IdempotencyKeys.key(&[&n.to_le_bytes()]), &n));
    }
    assert_eq!(state.get(kept), Some(7_u8));
    assert_eq!(state.get(Namespace::IdempotencyKeys.key(&[&119_999_u32.to_le_bytes()])), Some(119_999_u32));
    assert!(state.into_updates().count() <= 100_002);
}
