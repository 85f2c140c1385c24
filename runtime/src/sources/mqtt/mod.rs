//! MQTT, as a [`listener`] for devices or as a [`client`] of a broker.
//!
//! Both are receivers of publishes, so they share one [`session`] on top of rumqttc's packet codec.
//! rumqttc's own client is not used: it answers PUBREL from memory and fails on one that it does not
//! remember, so QoS 2 would not hold across a restart.

mod client;
mod config;
mod duplicates;
mod filter;
mod listener;
mod routes;
mod session;
mod subscriptions;

pub use config::REGISTRATION;
