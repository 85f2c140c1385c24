//! What the sources' unit tests share.

use std::path::Path;

use indexmap::IndexMap;

use crate::config::{ByteSize, CoreConfig, Layers, StreamConfig};

/// A config with the streams in `toml`, in which each top-level table is one stream.
pub fn config_with_streams(toml: &str) -> CoreConfig {
    let texts = [(Path::new("edgehost.toml"), toml.into())];
    let layers = Layers::parse(&texts).unwrap();
    let (streams, files) = layers.read_rest::<IndexMap<String, StreamConfig>>(&[]).unwrap();
    CoreConfig {
        files,
        gateway: "g".into(),
        data_dir: "data".into(),
        disk_limit: ByteSize(1 << 30),
        streams,
        window_names: Vec::new(),
    }
}
