//! The fixed limits on what a plugin may hand back. Its time and memory are limited by the step's config.

use crate::model::limits::{KIB, MIB};

/// The most that one call may return.
pub const MAX_RESULT_BYTES: usize = 16 * MIB;
/// The largest state that a step may save.
pub const MAX_STATE_BYTES: usize = 8 * MIB;
/// Reasons, rule names, keys and messages are cut to this length.
pub const MAX_TEXT_BYTES: usize = KIB;
pub const MAX_ALERTS_PER_ROW: usize = 16;
/// The most columns that a step may read, or write. A step whose input has more columns may use as many.
pub const MAX_PLANNED_COLUMNS: usize = 256;
