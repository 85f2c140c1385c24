//! A table's counts for one log after a replay.
//!
//! Filtered events are in no table, so a row that was lost looks like one of them. A replay of a whole
//! log counts afresh. A replay of a part forgives a loss only as far as it brings rows back, so that
//! `audit` still reports the rest.

use roaring::RoaringTreemap as Seqs;

/// What a replay made for one table.
#[derive(Default)]
pub struct Remade {
    pub added: Seqs,
    /// Their dates are older than `keep`.
    pub dropped: Seqs,
}

pub struct Before<'a> {
    /// What the commits said that it has had, if that can be trusted.
    pub counted: Option<i64>,
    pub expired: i64,
    pub expired_below: u64,
    /// Rows of events that were not replayed.
    pub left: i64,
    /// The replayed events that were in it, and in the other table.
    pub own: &'a Seqs,
    pub other: &'a Seqs,
}

pub struct After {
    pub counted: i64,
    pub expired: i64,
}

pub fn recount(before: &Before<'_>, remade: &Remade, is_whole_log: bool) -> After {
    let (added, dropped) = (remade.added.len() as i64, remade.dropped.len() as i64);
    if is_whole_log {
        return After { counted: added + dropped, expired: dropped };
    }
    let returning = &remade.added - before.own - before.other;
    let may_have_expired = before.expired_below.checked_sub(1).map_or(0, |last| returning.rank(last)) as i64;
    let back = may_have_expired.min(before.expired);
    let newly_dropped = remade.dropped.intersection_len(&(before.own | before.other)) as i64;
    let lost = before.counted.map_or(0, |counted| counted - before.expired - before.left - before.own.len() as i64);
    let still_lost = lost - lost.clamp(0, returning.len() as i64 - back);
    let expired = before.expired - back + newly_dropped;
    After { counted: before.left + added + expired + still_lost, expired }
}
