//! MQTT 3.1.1 and 5 on rumqttc's packet codec, for the sources and the sink.

mod broker;
mod packet;
mod wire;

pub use broker::{Broker, BrokerKeys, Welcome};
pub use packet::{Login, Packet, Publish, Receipt, Verdict, Version};
pub use wire::Wire;
