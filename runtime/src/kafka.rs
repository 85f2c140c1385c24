//! What the Kafka source and the Kafka sink share: client settings, topic names and headers.

use indexmap::IndexMap;
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::error::KafkaError;

use crate::config::{At, ConfigError, Files, OptionValue, Section};

pub const RECEIVED_AT_HEADER: &str = "edgehost-received-at";
pub const TOPIC_HEADER: &str = "edgehost-topic";
pub const CONTEXT_HEADER: &str = "edgehost-context";
pub const HEADERS_HEADER: &str = "edgehost-headers";

/// librdkafka's keys.
pub type Options = IndexMap<At<String>, OptionValue>;

/// Lays `options` over `defaults`. `objection` says why an option with its value cannot be had.
pub fn client_config(
    section: &Section<'_>,
    brokers: &At<String>,
    defaults: &[(&str, &str)],
    options: &Options,
    objection: impl Fn(&str, &str) -> Option<&'static str>,
) -> Result<ClientConfig, ConfigError> {
    let files = section.files;
    if brokers.get_ref().trim().is_empty() || brokers.get_ref().contains('@') {
        return Err(
            files.error(brokers, "brokers is a list like \"kafka-1:9092,kafka-2:9092\"; a login goes in options")
        );
    }
    let mut client: ClientConfig =
        defaults.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect();
    client.set("bootstrap.servers", brokers.get_ref()).set("client.id", format!("edgehost-{}", section.gateway));
    client.set("reconnect.backoff.max.ms", "5000").set_log_level(RDKafkaLogLevel::Warning);
    for (key, OptionValue(value)) in options.iter().filter(|(_, value)| !value.0.is_empty()) {
        let name = key.get_ref().as_str();
        if let Some(why) = objection(name, value) {
            return Err(files.error(key, format!("with this {name}, {why}")));
        }
        let is_path = name.starts_with("ssl.") && name.ends_with(".location") && value != "probe";
        let value =
            if is_path { files.path(&At::new(key.span(), value.clone())).display().to_string() } else { value.clone() };
        // The error's other fields hold the value, which may be a password.
        if let Err(KafkaError::ClientConfig(_, why, ..)) = ClientConfig::new().set(name, &value).create_native_config()
        {
            return Err(files.error(key, format!("librdkafka refuses this option: {why}")));
        }
        client.set(name, value);
    }
    Ok(client)
}

/// For an error in making the client of the source or sink `name`.
pub fn cannot_start(name: &str, error: KafkaError) -> ConfigError {
    let why = if let KafkaError::ClientConfig(_, why, ..) = error { why } else { error.to_string() };
    ConfigError(format!("{name} cannot start with its options: {why}"))
}

pub fn check_topic(files: &Files, topic: &At<String>) -> Result<(), ConfigError> {
    let name = topic.get_ref();
    if (1..250).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it)) {
        return Ok(());
    }
    Err(files.error(topic, format!("{name:?} is no Kafka topic: use letters, digits, '.', '_' and '-'")))
}
