//! A bounded set of keys. When it is full, the key that was least recently let through is evicted.

use std::collections::{HashMap, VecDeque};

pub type Digest = [u8; 16];

struct Passage {
    time: i64,
    /// Where the key last joined the queue, counting the items that have left it.
    position: u64,
}

pub struct RecentKeys {
    max_keys: usize,
    passages: HashMap<Digest, Passage>,
    /// Oldest first. A key joins each time that it is let through, which makes its earlier items stale.
    queue: VecDeque<Digest>,
    /// The position of the queue's first item.
    front: u64,
}

impl RecentKeys {
    pub fn new(max_keys: usize) -> Self {
        Self { max_keys, passages: HashMap::new(), queue: VecDeque::new(), front: 0 }
    }

    pub fn len(&self) -> usize {
        self.passages.len()
    }

    /// When the key was last let through.
    pub fn time_of(&self, key: &Digest) -> Option<i64> {
        self.passages.get(key).map(|passage| passage.time)
    }

    pub fn let_through(&mut self, key: Digest, time: i64) {
        if self.passages.len() == self.max_keys && self.passages.len() == self.passages.capacity() {
            self.reclaim_slots();
        }
        let position = self.front + self.queue.len() as u64;
        self.passages.insert(key, Passage { time, position });
        self.queue.push_back(key);
        while self.passages.len() > self.max_keys {
            if let Some((oldest, _)) = self.pop_front() {
                self.passages.remove(&oldest);
            }
        }
        if self.queue.len() > 2 * self.passages.len() {
            self.drop_stale_items();
        }
    }

    /// Each key and its time, the least recently let through first.
    pub fn iter(&self) -> impl Iterator<Item = (&Digest, i64)> {
        self.queue.iter().zip(self.front..).filter_map(|(key, position)| Some((key, self.time_at(key, position)?)))
    }

    /// `None` if the item at this position is stale.
    fn time_at(&self, key: &Digest, position: u64) -> Option<i64> {
        self.passages.get(key).filter(|passage| passage.position == position).map(|passage| passage.time)
    }

    /// Takes the first item off the queue, and returns it unless it is stale.
    fn pop_front(&mut self) -> Option<(Digest, i64)> {
        let key = self.queue.pop_front()?;
        let time = self.time_at(&key, self.front);
        self.front += 1;
        Some((key, time?))
    }

    /// Evictions use up a hash table's free slots, and it would then double, which `limits.memory` may
    /// not allow. Emptying it frees them.
    fn reclaim_slots(&mut self) {
        let passages: Vec<_> = self.passages.drain().collect();
        self.passages.reserve(passages.len() + passages.len() / 4 + 1);
        self.passages.extend(passages);
    }

    /// Rotates the queue once, which keeps its order and needs no second queue.
    fn drop_stale_items(&mut self) {
        for _ in 0..self.queue.len() {
            if let Some((key, time)) = self.pop_front() {
                let position = self.front + self.queue.len() as u64;
                self.passages.insert(key, Passage { time, position });
                self.queue.push_back(key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_keys_do_not_grow_a_full_table() {
        let mut keys = RecentKeys::new(1400);
        for number in 0..200_000_u128 {
            keys.let_through(number.to_le_bytes(), 0);
            assert!(keys.passages.capacity() < 2 * 1400);
        }
        assert_eq!(keys.iter().count(), 1400);
    }

    #[test]
    fn it_keeps_what_a_plain_list_would_in_a_bounded_queue() {
        for kinds in [3, 9, 40] {
            let mut keys = RecentKeys::new(8);
            let mut list: Vec<(Digest, i64)> = Vec::new();
            let mut random = 1_u32;
            for time in 0..2000 {
                random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
                let key = [(random >> 24) as u8 % kinds; 16];
                keys.let_through(key, time % 5);
                list.retain(|(other, _)| *other != key);
                list.push((key, time % 5));
                if list.len() > 8 {
                    list.remove(0);
                }
                assert_eq!(keys.iter().map(|(key, time)| (*key, time)).collect::<Vec<_>>(), list);
                assert!(keys.queue.len() <= 16);
            }
        }
    }
}
