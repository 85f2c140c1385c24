//! Follows rows into checkpoints on disk, and back out of them.

use std::fs;
use std::ops::Range;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::Int64Type;

use super::container::BlobList;
use super::*;
use crate::model::LogId;
use crate::model::limits::MAX_PARTITIONS_PER_CHECKPOINT;
use crate::model::table::{Column, ColumnType, SEQ, TableDef, TableName, TableSchema};

/// A table of `_seq` and `site`, which is partitioned by `site`.
fn table() -> TableDef {
    let columns = vec![Column::new(SEQ, ColumnType::Long), Column::new("site", ColumnType::String)];
    let schema = TableSchema { columns, partition_by: vec!["site".into()], keys: Vec::new() };
    TableDef { name: TableName::Silver("s".into()), schema: schema.into() }
}

/// A builder with one row for each site, whose `_seq` counts from 0.
fn builder_with(sites: &[Option<&str>]) -> Builder {
    let seqs: ArrayRef = Arc::new(Int64Array::from_iter_values(0..sites.len() as i64));
    let sites: ArrayRef = Arc::new(StringArray::from(sites.to_vec()));
    let batch = RecordBatch::try_new(table().schema.arrow(), vec![seqs, sites]).unwrap();
    let mut builder = Builder::default();
    builder.push(&Rows::new(&"s".into(), &table(), batch)).unwrap();
    builder
}

/// Writes and seals a checkpoint with one row for each site.
fn seal(data_dir: &Path, number: u64, sites: &[Option<&str>]) {
    let mut part = TablePart {
        table: table().name,
        schema: (*table().schema).clone(),
        log: LogId::random(),
        stream: "s".into(),
        seqs: 0..sites.len() as u64,
        files: Vec::new(),
        tally: None,
        offset_range: None,
    };
    let mut blobs = BlobList::default();
    part.files = builder_with(sites).finish(&part, &mut blobs).unwrap();
    let manifest = Manifest { oldest: None, totals: [].into(), offsets: [].into(), parts: vec![part] };
    fs::create_dir_all(folder(data_dir)).unwrap();
    container::write(&checkpoints(data_dir).path(number), &manifest, &blobs.parts).unwrap();
    PipelineState { checkpoint: number, ..PipelineState::default() }.save(&folder(data_dir)).unwrap();
}

fn open(data_dir: &Path) -> Arc<Outbox> {
    let state = PipelineState::load(data_dir).unwrap();
    let consumers = [Consumer::lake(), Consumer::sink("bus")];
    Outbox::open(data_dir, &state, &consumers, Arc::new(Budget::new(u64::MAX)), &Clock::system()).unwrap()
}

/// The `_seq` of each row of a checkpoint, as a sink reads them.
fn merged_seqs(checkpoint: &Checkpoint) -> Vec<i64> {
    let mut merged = PartReader::new(checkpoint, &checkpoint.manifest.parts[0]).unwrap();
    let mut seqs = Vec::new();
    while let Some(batch) = merged.next_batch().unwrap() {
        seqs.extend(batch.column(0).as_primitive::<Int64Type>().values());
    }
    seqs
}

fn seal_all(data_dir: &Path, numbers: Range<u64>) {
    for number in numbers {
        seal(data_dir, number, &[Some("a")]);
    }
}

fn flip_last_byte(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn each_partition_gets_one_file_and_an_empty_value_counts_as_null() {
    let files = builder_with(&[Some("b"), None, Some("a"), Some(""), Some("b"), Some("b")]).into_files().unwrap();
    let rows_by_site: Vec<_> = files.iter().map(|file| (file.partition[0].as_deref(), file.file.rows)).collect();
    assert_eq!(rows_by_site, [(None, 2), (Some("a"), 1), (Some("b"), 3)]);
}

#[test]
fn a_builder_is_full_once_it_has_too_many_partitions() {
    let names: Vec<String> = (0..MAX_PARTITIONS_PER_CHECKPOINT).map(|number| number.to_string()).collect();
    let sites: Vec<_> = names.iter().map(|name| Some(name.as_str())).collect();
    assert!(!builder_with(&sites[1..]).is_full());
    assert!(builder_with(&sites).is_full());
}

#[test]
fn rows_of_several_long_files_are_read_back_in_order() {
    let dir = tempfile::tempdir().unwrap();
    seal(dir.path(), 1, &[Some("a"), Some("b"), Some("a"), None].repeat(1500));
    let checkpoint = open(dir.path()).checkpoint(1).unwrap().unwrap();
    assert_eq!(merged_seqs(&checkpoint), (0..6000).collect::<Vec<_>>());
}

#[test]
fn a_checkpoint_is_deleted_once_every_consumer_has_it() {
    let dir = tempfile::tempdir().unwrap();
    seal_all(dir.path(), 1..4);
    let outbox = open(dir.path());
    outbox.advance_lake(3, LakeVersions::default()).unwrap();
    assert_eq!(outbox.files.list().unwrap(), [1, 2, 3]);

    outbox.advance(&Consumer::sink("bus"), 2).unwrap();
    assert_eq!(outbox.files.list().unwrap(), [3]);
    assert_eq!(outbox.budget.outbox.bytes(), outbox.files.size_bytes().unwrap());
    assert_eq!(open(dir.path()).delivered(&Consumer::sink("bus")), 2);
}

#[test]
fn a_checkpoint_file_that_the_state_does_not_name_never_happened() {
    let dir = tempfile::tempdir().unwrap();
    seal_all(dir.path(), 1..3);
    let files = checkpoints(dir.path());
    fs::copy(files.path(2), files.path(3)).unwrap();
    assert_eq!(*open(dir.path()).sealed().borrow(), 2);
    assert_eq!(files.list().unwrap(), [1, 2]);
}

#[test]
fn a_damaged_parquet_file_costs_only_its_own_rows() {
    let dir = tempfile::tempdir().unwrap();
    seal(dir.path(), 1, &[Some("a"), Some("b"), Some("a")]);
    let path = checkpoints(dir.path()).path(1);
    flip_last_byte(&path);
    let (_, damage) = damage::open_checked(&path).unwrap();
    assert_eq!(damage.unwrap().cost, "1 rows of silver/s are lost; `edgehost audit` names them");

    let outbox = open(dir.path());
    for _ in 0..2 {
        assert_eq!(merged_seqs(&outbox.checkpoint(1).unwrap().unwrap()), [0, 2]);
    }
    assert_eq!(outbox.health.report().counts["damaged"], 1);
    assert!(folder(dir.path()).join("damaged").join(path.file_name().unwrap()).exists());
}

#[test]
fn after_damage_to_the_state_every_checkpoint_counts_as_sealed() {
    let dir = tempfile::tempdir().unwrap();
    seal_all(dir.path(), 1..3);
    flip_last_byte(&folder(dir.path()).join("state"));
    let found = damage::in_state_files(dir.path()).unwrap();
    assert_eq!(found.len(), 1);

    found[0].set_aside(None).unwrap();
    assert_eq!(PipelineState::load(dir.path()).unwrap().checkpoint, 2);
    assert!(damage::in_state_files(dir.path()).unwrap().is_empty());
}
