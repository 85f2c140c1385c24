//! The limits that senders can meet. `docs/inputs.md` lists them.

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub const EVENT_BYTES: usize = MIB;
/// An HTTP body after decompression, or an MQTT message.
pub const REQUEST_BYTES: usize = 16 * MIB;
/// The bodies and large messages that one listener holds in memory at once.
pub const IN_FLIGHT_BYTES: usize = 32 * MIB;
pub const NESTING: usize = 64;
pub const PARTITION_VALUE_BYTES: usize = KIB;
/// A checkpoint is cut early when it has this many partitions.
pub const PARTITIONS_PER_CHECKPOINT: usize = 512;

pub const BATCH_ROWS: usize = 4096;
pub const BATCH_BYTES: usize = MIB;
