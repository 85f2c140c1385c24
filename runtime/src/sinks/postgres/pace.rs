//! How much one request carries. A request has a time limit, so on a slow link it must be small,
//! and each costs round trips, so on a fast link it should be large.

use std::time::Duration;

const SMALLEST_BYTES: usize = 8 << 10;
const LARGEST_BYTES: usize = 4 << 20;
const FASTEST_GROWTH: usize = 8;
/// A piece is meant to use this share of its time limit.
const SHARE_OF_TIMEOUT: f64 = 0.125;

pub struct Pace {
    piece_bytes: usize,
    /// It keeps a link that is fast only in bursts from being overrated on every try.
    ceiling_bytes: usize,
}

impl Default for Pace {
    fn default() -> Self {
        Self { piece_bytes: SMALLEST_BYTES, ceiling_bytes: LARGEST_BYTES }
    }
}

impl Pace {
    pub fn piece_bytes(&self) -> usize {
        self.piece_bytes
    }

    /// How many pieces' time a request needs that cannot be split, such as one for a very large row.
    pub fn pieces_in(&self, bytes: usize) -> usize {
        bytes.div_ceil(self.piece_bytes)
    }

    pub fn sent(&mut self, bytes: usize, took: Duration, timeout: Duration) {
        let aim = timeout.mul_f64(SHARE_OF_TIMEOUT);
        let fitting_bytes = (bytes as f64 * aim.div_duration_f64(took)) as usize;
        // A small piece that was quick says nothing against the present size.
        let next_bytes =
            if took > aim { fitting_bytes } else { fitting_bytes.min(bytes * FASTEST_GROWTH).max(self.piece_bytes) };
        self.piece_bytes = next_bytes.clamp(SMALLEST_BYTES, self.ceiling_bytes);
    }

    pub fn failed(&mut self, bytes: usize) {
        self.ceiling_bytes = (bytes / 4).clamp(SMALLEST_BYTES, self.ceiling_bytes);
        self.piece_bytes = SMALLEST_BYTES;
    }

    pub fn committed(&mut self) {
        self.ceiling_bytes = (self.ceiling_bytes * 2).min(LARGEST_BYTES);
    }
}
