//! Makes rows of the table `alerts` from the alerts that the gateway journalled about itself.

use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result};

use super::Pipeline;
use super::outputs::Alerts;
use crate::journal::{GATEWAY_ALERTS, GatewayAlert, Record, Run};
use crate::model::LogId;
use crate::model::bronze::{BronzeBuilder, Envelope};
use crate::model::table::TableDef;
use crate::outbox::Rows;

/// The one table that such alerts reach.
pub static TABLE: LazyLock<TableDef> = LazyLock::new(TableDef::alerts);

impl Pipeline {
    pub(super) fn take_gateway_alerts(&mut self, log: LogId, record: &Record<'_>, run: &Run<'_>) -> Result<()> {
        let name: Arc<str> = GATEWAY_ALERTS.into();
        let done = self.state.cursor.done_of(log, run) as usize;
        for (seq, (_, json)) in (run.first_seq..).zip(run.events()).skip(done) {
            let alert: GatewayAlert = serde_json::from_slice(json).context("an alert in the journal is unreadable")?;
            // An alert takes its id and its time from an event, so an empty one stands in.
            let mut event = BronzeBuilder::default();
            event.push(record.received_at, record.source, Envelope::default(), &[]);
            let event = event.finish(&self.settings.gateway, log.of_stream(&name), seq);
            let alerts = Alerts::of_gateway(&alert.rule, alert.key, alert.message, record.received_at);
            let rows = Vec::from_iter(
                alerts.finish(&event, &TABLE.name, &TABLE.schema)?.map(|batch| Rows::new(&name, &TABLE, batch)),
            );
            self.outlets.send(&self.settings, self.state.checkpoint + 1, rows)?;
            self.state.cursor.next_seq.insert(name.to_string(), seq + 1);
            self.open.first_seq.entry(name.clone()).or_insert(seq);
        }
        Ok(())
    }
}
