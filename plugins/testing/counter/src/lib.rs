//! Numbers each key's rows. Built without the feature `second`, it is the tests' frozen 0.1.0
//! plugin; with it, that plugin's next version, which has one more column and more state.

use std::collections::BTreeMap;

use edgehost_sdk::{Input, Output, Verdict, step};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct State {
    counts: BTreeMap<String, i64>,
    #[cfg(feature = "second")]
    #[serde(default)]
    since_upgrade: i64,
}

#[derive(Input)]
struct Row {
    #[column("key")]
    name: String,
}

#[derive(Output)]
struct Counted {
    count: i64,
    #[cfg(feature = "second")]
    since_upgrade: i64,
}

#[step]
fn count(state: &mut State, row: Row) -> Verdict<Counted> {
    let count = state.counts.entry(row.name).or_default();
    *count += 1;
    Verdict::keep(Counted {
        count: *count,
        #[cfg(feature = "second")]
        since_upgrade: {
            state.since_upgrade += 1;
            state.since_upgrade
        },
    })
}
