//! The limits that senders can meet. `docs/inputs.md` lists them.

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// The largest event that can become a row.
pub const MAX_EVENT_BYTES: usize = MIB;
/// The largest HTTP body after decompression, and the largest MQTT message.
pub const MAX_REQUEST_BYTES: usize = 16 * MIB;
/// The most that one listener holds in memory at once, in bodies and large messages.
pub const MAX_IN_FLIGHT_BYTES: usize = 32 * MIB;
/// The most levels of objects and arrays in an event.
pub const MAX_NESTING: usize = 64;
/// The longest value in a `partition_by` column.
pub const MAX_PARTITION_VALUE_BYTES: usize = KIB;
/// A checkpoint is cut early when it has this many partitions.
pub const MAX_PARTITIONS_PER_CHECKPOINT: usize = 512;

/// A batch in the pipeline is full when it has this many events.
pub const MAX_BATCH_ROWS: usize = 4096;
/// A batch in the pipeline is also full when its events have this many bytes.
pub const MAX_BATCH_BYTES: usize = MIB;
