//! What a table's `txn` actions say. Unlike `commitInfo`, they outlive log cleanup.
//!
//! ```text
//! edgehost/{log}/{stream}                        the first _seq that the table lacks
//!   …/written, …/filtered, …/rejected            on silver: the log's counts
//!   …/last                                       on silver, of a partition: its last record's offset
//!   …/checksum                                   and that record's checksum
//! edgehost/kafka/{cluster}/{topic}/{n}/{stream}  on silver: the partition's generation
//! ```

use std::collections::BTreeMap;

use super::log::Positions;
use crate::model::partition::{Fingerprint, Partition, Place};
use crate::model::{Counts, LogId};
use crate::outbox::Part;

fn app_id(log: LogId, stream: &str) -> String {
    format!("edgehost/{log}/{stream}")
}

fn generation_id(partition: &Partition) -> String {
    format!("edgehost/{}", partition.key())
}

/// How far a partition is in both of its stream's tables, if it is in silver at all.
pub fn place(partition: &Partition, bronze: &Positions, silver: &Positions) -> Option<Place> {
    let generation = *silver.get(&generation_id(partition))?;
    let id = app_id(partition.log(generation), &partition.stream);
    let note = |name| silver.get(&format!("{id}/{name}")).copied();
    let last = note("last").zip(note("checksum")).map(|(offset, sum)| Fingerprint { offset, checksum: sum as u32 });
    // Silver is committed after bronze, so bronze lacks the log only if it was moved away.
    let next = silver.get(&id).map(|next| bronze.get(&id).map_or(*next, |in_bronze| *in_bronze.min(next)))?;
    Some(Place { generation, next, last })
}

/// A table's positions, with those of the commit that is being drafted laid over them.
pub struct Ledger<'a> {
    committed: Option<&'a Positions>,
    pub drafted: BTreeMap<String, u64>,
}

impl<'a> Ledger<'a> {
    pub fn new(committed: Option<&'a Positions>) -> Self {
        Self { committed, drafted: BTreeMap::new() }
    }

    fn get(&self, id: &str) -> Option<u64> {
        self.drafted.get(id).or_else(|| self.committed?.get(id)).copied()
    }

    /// The first `_seq` of the part's log that the table lacks, if it knows the log.
    pub fn position(&self, part: &Part) -> Option<u64> {
        self.get(&app_id(part.log, &part.stream))
    }

    /// Moves on to the part's end. On silver, `counts` are those of its tally or, of a partition,
    /// those of the records that the table lacked.
    pub fn advance(&mut self, part: &Part, counts: Option<Counts>) {
        let id = app_id(part.log, &part.stream);
        self.drafted.insert(id.clone(), part.seqs.end);
        let Some(Counts { written, filtered, rejected }) = counts else { return };
        for (name, count) in [("written", written), ("filtered", filtered), ("rejected", rejected)] {
            let id = format!("{id}/{name}");
            let before = part.span.as_ref().and_then(|_| self.get(&id)).unwrap_or(0);
            self.drafted.insert(id, before + count);
        }
        let Some(span) = &part.span else { return };
        if let Some(Fingerprint { offset, checksum }) = span.to.last {
            self.drafted.extend([(format!("{id}/last"), offset), (format!("{id}/checksum"), checksum.into())]);
        }
        let id = generation_id(&span.partition);
        if self.get(&id) < Some(span.to.generation) {
            self.drafted.insert(id, span.to.generation);
        }
    }
}
