//! MQTT 3.1, 3.1.1 and 5 on rumqttc's packet codec, for the sources and the sink.
//!
//! A [`Broker`] opens a connection and logs in. The connection is a [`Wire`], which reads and writes [`Packet`]s.
//! Packets look the same in every protocol version: only `decode` and `encode` know how the versions differ.

mod broker;
mod decode;
mod encode;
mod packet;
mod reason;
mod transport;
mod websocket;
mod wire;

pub use broker::{Broker, BrokerKeys};
pub use packet::{ConnAck, Login, Packet, Publish, Version, Welcome};
pub use reason::Reason;
pub use wire::Wire;

/// The most filters that edgehost puts in one SUBSCRIBE or UNSUBSCRIBE. AWS IoT Core takes no more.
pub const MAX_FILTERS_PER_PACKET: usize = 8;
