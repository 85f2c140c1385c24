//! The lake's tables: their names, their columns, and which tables a stream or a window writes.

mod column;
mod name;
mod schema;
mod sets;

pub use column::{Column, ColumnType};
pub use name::{TableName, is_plain_name};
pub use schema::TableSchema;
pub use sets::{Schemas, StreamTables, TableDef, WindowTables};

// The names of columns that the gateway adds to tables.
pub const INGEST_DATE: &str = "ingest_date";
pub const EVENT_DATE: &str = "event_date";
pub const LOG: &str = "_log";
pub const SEQ: &str = "_seq";
pub const RECEIVED_AT: &str = "_received_at";
pub const RAISED_AT: &str = "raised_at";
pub const EVENT_TIME: &str = "event_time";
pub const WINDOW_START: &str = "window_start";
pub const WINDOW_END: &str = "window_end";
pub const GATEWAY: &str = "_gateway";
