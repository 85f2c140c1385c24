//! Stable names for things that are too long to keep.

use ring::digest::{Context, SHA256};

/// 128 bits of SHA-256 over `parts`, each after its length so that no two lists hash alike.
pub fn of_parts(parts: &[&[u8]]) -> [u8; 16] {
    let mut context = Context::new(&SHA256);
    for part in parts {
        context.update(&(part.len() as u32).to_le_bytes());
        context.update(part);
    }
    let mut digest = [0; 16];
    digest.copy_from_slice(&context.finish().as_ref()[..16]);
    digest
}

/// What `sha256sum` prints.
pub fn sha256(bytes: &[u8]) -> String {
    crate::support::text::hex(ring::digest::digest(&SHA256, bytes).as_ref())
}
