//! MQTT 3.1, 3.1.1 and 5 on rumqttc's packet codec, for the sources and the sink.

mod broker;
mod decode;
mod packet;
mod reason;
mod transport;
mod websocket;
mod wire;

pub use broker::{Broker, BrokerKeys};
pub use packet::{Login, Packet, Publish, Verdict, Version, Welcome};
pub use reason::Reason;
pub use wire::Wire;

/// The most filters that edgehost puts in one SUBSCRIBE or UNSUBSCRIBE. AWS IoT Core takes no more.
pub const MOST_FILTERS: usize = 8;
