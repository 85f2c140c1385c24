//! How edgehost talks to other programs. Sources and sinks share this code.

#[cfg(feature = "kafka")]
pub mod kafka;
pub mod listener;
pub mod mqtt;
pub mod tls;
