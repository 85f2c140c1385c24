//! Chooses the size of a *chunk*, the rows that one COPY carries.
//!
//! A request has a time limit, so on a slow link a chunk must be small. Each chunk costs round trips, so on a fast
//! link it should be large.

use std::time::Duration;

const MIN_CHUNK_BYTES: usize = 8 << 10;
const MAX_CHUNK_BYTES: usize = 4 << 20;
/// The size grows to at most this many times that of the chunk that was just sent.
const MAX_GROWTH: usize = 8;
/// A chunk is meant to use this share of its time limit.
const SHARE_OF_TIMEOUT: f64 = 0.125;

pub struct ChunkSizer {
    chunk_bytes: usize,
    /// A failure lowers this bound, so that a link that is fast only in bursts is not overrated on every try.
    ceiling_bytes: usize,
}

impl Default for ChunkSizer {
    fn default() -> Self {
        Self { chunk_bytes: MIN_CHUNK_BYTES, ceiling_bytes: MAX_CHUNK_BYTES }
    }
}

impl ChunkSizer {
    pub fn chunk_bytes(&self) -> usize {
        self.chunk_bytes
    }

    /// How many chunks' time a request needs that cannot be split, such as one for a very large row.
    pub fn chunks_in(&self, bytes: usize) -> usize {
        bytes.div_ceil(self.chunk_bytes)
    }

    /// Fits the size to the speed at which a chunk of `bytes` was sent. `timeout` is the time limit of a request.
    pub fn note_sent(&mut self, bytes: usize, took: Duration, timeout: Duration) {
        let target_time = timeout.mul_f64(SHARE_OF_TIMEOUT);
        let fitting_bytes = (bytes as f64 * target_time.div_duration_f64(took)) as usize;
        let next_bytes = if took > target_time {
            fitting_bytes
        } else {
            // A small chunk that was quick says nothing against the present size.
            fitting_bytes.min(bytes * MAX_GROWTH).max(self.chunk_bytes)
        };
        self.chunk_bytes = next_bytes.clamp(MIN_CHUNK_BYTES, self.ceiling_bytes);
    }

    /// Starts again from the smallest size, and stays well below that of the chunk that failed.
    pub fn note_failure(&mut self, bytes: usize) {
        self.ceiling_bytes = (bytes / 4).clamp(MIN_CHUNK_BYTES, self.ceiling_bytes);
        self.chunk_bytes = MIN_CHUNK_BYTES;
    }

    /// Raises the bound that a failure has set.
    pub fn note_commit(&mut self) {
        self.ceiling_bytes = (self.ceiling_bytes * 2).min(MAX_CHUNK_BYTES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(8);

    /// Sends a full chunk, and returns the next size in KiB.
    fn send_in(sizer: &mut ChunkSizer, millis: u64) -> usize {
        sizer.note_sent(sizer.chunk_bytes(), Duration::from_millis(millis), TIMEOUT);
        sizer.chunk_bytes() >> 10
    }

    #[test]
    fn the_size_follows_the_speed_of_the_link() {
        let mut sizer = ChunkSizer::default();
        assert_eq!([1, 1, 1, 1].map(|millis| send_in(&mut sizer, millis)), [64, 512, 4096, 4096]);
        sizer.note_sent(100, Duration::from_millis(500), TIMEOUT);
        assert_eq!(sizer.chunk_bytes(), 4 << 20);
        assert_eq!(send_in(&mut sizer, 4000), 1024);
        assert_eq!(sizer.chunks_in((2 << 20) + 1), 3);
    }

    #[test]
    fn after_a_failure_only_a_commit_lets_the_size_come_back() {
        let mut sizer = ChunkSizer::default();
        sizer.note_failure(1 << 20);
        assert_eq!([1, 1, 1].map(|millis| send_in(&mut sizer, millis)), [64, 256, 256]);
        sizer.note_commit();
        assert_eq!(send_in(&mut sizer, 1), 512);
    }
}
