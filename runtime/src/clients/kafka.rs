//! What the Kafka source and the Kafka sink share: client settings, topic names and headers.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use indexmap::IndexMap;
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::error::KafkaError;

use crate::config::{At, ConfigError, Files, OptionValue, Section};
use crate::support::health::Health;

// The headers in which the sink forwards these columns of a row, and from which the source restores them.
pub const RECEIVED_AT_HEADER: &str = "edgehost-received-at";
pub const TOPIC_HEADER: &str = "edgehost-topic";
pub const CONTEXT_HEADER: &str = "edgehost-context";
pub const HEADERS_HEADER: &str = "edgehost-headers";

/// The `options` of a source or a sink, under librdkafka's own keys.
pub type Options = IndexMap<At<String>, OptionValue>;

/// The SASL mechanisms that this build can log in with. GSSAPI would need Cyrus SASL, and OAUTHBEARER
/// a source of tokens.
const MECHANISMS: [&str; 3] = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"];

/// Kafka's limit on the length of a topic's name.
const MAX_TOPIC_BYTES: usize = 249;

/// The name that edgehost uses for an option.
///
/// librdkafka has second names for some keys that edgehost sets or reads. If a key were set under both names, either
/// value might win.
fn usual_name(name: &str) -> &str {
    match name {
        "compression.codec" => "compression.type",
        "delivery.timeout.ms" => "message.timeout.ms",
        "queue.buffering.max.ms" => "linger.ms",
        "request.required.acks" => "acks",
        "sasl.mechanisms" => "sasl.mechanism",
        _ => name,
    }
}

/// An option that the config gives a value.
struct GivenOption<'a> {
    key: &'a At<String>,
    value: &'a str,
}

/// The options that have a value. An empty one, as from a variable that is not set, is left out.
fn given_options(options: &Options) -> impl Iterator<Item = GivenOption<'_>> {
    let all = options.iter().map(|(key, OptionValue(value))| GivenOption { key, value });
    all.filter(|option| !option.value.is_empty())
}

/// Finds an option under either of its names. If the config has both, the later one counts.
fn find_option<'a>(options: &'a Options, name: &str) -> Option<GivenOption<'a>> {
    given_options(options).filter(|option| usual_name(option.key.get_ref()) == name).last()
}

/// Makes librdkafka's settings, by laying `options` over `defaults`.
///
/// `objection` is given each option's name and value, and returns the reason if edgehost cannot work with it.
pub fn client_config(
    section: &Section<'_>,
    brokers: &At<String>,
    defaults: &[(&str, &str)],
    options: &Options,
    objection: impl Fn(&str, &str) -> Option<&'static str>,
) -> Result<ClientConfig, ConfigError> {
    let files = section.files;
    check_brokers(files, brokers)?;
    check_mechanism(files, options)?;

    let mut client = ClientConfig::new();
    for (name, value) in defaults {
        client.set(*name, *value);
    }
    client.set("bootstrap.servers", brokers.get_ref());
    client.set("client.id", format!("edgehost-{}", section.core.gateway));
    client.set("reconnect.backoff.max.ms", "5000");
    client.set_log_level(RDKafkaLogLevel::Warning);

    for option in given_options(options) {
        let name = option.key.get_ref().as_str();
        if let Some(why) = objection(name, option.value) {
            return Err(files.error(option.key, format!("with this {name}, {why}")));
        }
        let value = resolve_path(files, &option);
        check_with_librdkafka(files, option.key, &value)?;
        client.set(usual_name(name), value);
    }

    let uses_tls = client.get("security.protocol").is_some_and(|protocol| protocol.to_lowercase().ends_with("ssl"));
    let has_own_roots = client.get("ssl.ca.location").is_some() || client.get("ssl.ca.pem").is_some();
    if uses_tls && !has_own_roots {
        trust_system_roots(&mut client);
    }
    Ok(client)
}

fn check_brokers(files: &Files, brokers: &At<String>) -> Result<(), ConfigError> {
    if brokers.get_ref().trim().is_empty() || brokers.get_ref().contains('@') {
        return Err(
            files.error(brokers, "brokers is a list like \"kafka-1:9092,kafka-2:9092\"; a login goes in options")
        );
    }
    Ok(())
}

/// The option's value. If that is a path, it is taken from the folder of the config file that names it.
fn resolve_path(files: &Files, option: &GivenOption<'_>) -> String {
    let name = option.key.get_ref();
    // "probe" is no path. It tells librdkafka to look for the system's roots.
    let is_path = name.starts_with("ssl.") && name.ends_with(".location") && option.value != "probe";
    if !is_path {
        return option.value.to_owned();
    }
    let path = At::new(option.key.span(), option.value.to_owned());
    files.path(&path).display().to_string()
}

/// Refuses a key that librdkafka does not know, or a value that it does not take.
fn check_with_librdkafka(files: &Files, key: &At<String>, value: &str) -> Result<(), ConfigError> {
    let checked = ClientConfig::new().set(key.get_ref(), value).create_native_config();
    // The error's other fields hold the value, which may be a password.
    if let Err(KafkaError::ClientConfig(_, why, ..)) = checked {
        return Err(files.error(key, format!("librdkafka refuses this option: {why}")));
    }
    Ok(())
}

/// Refuses a login that could never succeed.
fn check_mechanism(files: &Files, options: &Options) -> Result<(), ConfigError> {
    let choices = "PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512";
    if let Some(GivenOption { key, value: mechanism }) = find_option(options, "sasl.mechanism") {
        if MECHANISMS.contains(&mechanism) {
            return Ok(());
        }
        let why = format!("edgehost cannot log in to Kafka with {mechanism:?}; use {choices}, or a client certificate");
        return Err(files.error(key, why));
    }
    // With no mechanism named, librdkafka would choose GSSAPI.
    if let Some(GivenOption { key, value: protocol }) = find_option(options, "security.protocol")
        && protocol.to_lowercase().starts_with("sasl")
    {
        return Err(files.error(key, format!("{protocol} needs the option \"sasl.mechanism\": {choices}")));
    }
    Ok(())
}

/// Trusts the same roots as edgehost's other clients. Left alone, the OpenSSL that is built in would
/// look in `/usr/local/ssl`, where no system keeps them.
fn trust_system_roots(client: &mut ClientConfig) {
    let is_set = |variable| std::env::var_os(variable).is_some_and(|value| !value.is_empty());
    if !is_set("SSL_CERT_FILE") && !is_set("SSL_CERT_DIR") {
        client.set("ssl.ca.location", "probe");
        return;
    }
    // OpenSSL reads these variables too, but in a folder it finds only files that are named by a hash.
    let mut pem = String::new();
    for certificate in rustls_native_certs::load_native_certs().certs {
        // One certificate that librdkafka cannot parse would make it refuse them all.
        if webpki::anchor_from_trusted_cert(&certificate).is_ok() {
            pem += &as_pem(&certificate);
        }
    }
    if !pem.is_empty() {
        client.set("ssl.ca.pem", pem);
    }
}

fn as_pem(certificate: &[u8]) -> String {
    // 48 bytes make PEM's line of 64 characters.
    let lines: Vec<String> = certificate.chunks(48).map(|bytes| STANDARD.encode(bytes)).collect();
    format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
}

/// Words an error in making the client of the source or sink `name`.
pub fn cannot_start(name: &str, error: KafkaError) -> ConfigError {
    let why = match error {
        // The error's other fields hold the option's value, which may be a password.
        KafkaError::ClientConfig(_, why, ..) => why,
        other => other.to_string(),
    };
    ConfigError::new(format!("{name} cannot start with its options: {why}"))
}

/// Counts and logs a line of librdkafka's own log.
pub fn report_warning(health: &Health, facility: &str, message: &str) {
    // A failed connection also comes through the client's error callback, and is reported from there.
    if facility != "FAIL" {
        health.fault("warnings", message);
    }
}

pub fn check_topic(files: &Files, topic: &At<String>) -> Result<(), ConfigError> {
    let name = topic.get_ref();
    if is_topic_name(name) {
        return Ok(());
    }
    Err(files.error(topic, format!("{name:?} is no Kafka topic: use letters, digits, '.', '_' and '-'")))
}

fn is_topic_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    (1..=MAX_TOPIC_BYTES).contains(&name.len()) && name.bytes().all(is_allowed)
}

#[cfg(test)]
mod tests {
    use rdkafka::types::RDKafkaConfRes;

    use super::*;

    #[test]
    fn a_topic_name_has_up_to_249_letters_digits_dots_underscores_and_dashes() {
        assert!(is_topic_name("City.traffic_raw-2"));
        assert!(is_topic_name(&"t".repeat(249)));
        assert!(!is_topic_name(&"t".repeat(250)));
        assert!(!is_topic_name(""));
        assert!(!is_topic_name("city/traffic"));
    }

    #[test]
    fn the_last_value_under_either_name_of_an_option_counts_unless_it_is_empty() {
        let mut options = Options::new();
        for (name, value) in [("acks", "1"), ("request.required.acks", "all"), ("linger.ms", "")] {
            options.insert(At::new(0..0, name.into()), OptionValue(value.into()));
        }
        assert_eq!(find_option(&options, "acks").unwrap().value, "all");
        assert!(find_option(&options, "linger.ms").is_none());
    }

    #[test]
    fn a_pem_line_has_64_characters() {
        let expected = format!("-----BEGIN CERTIFICATE-----\n{}\nAA==\n-----END CERTIFICATE-----\n", "A".repeat(64));
        assert_eq!(as_pem(&[0; 49]), expected);
    }

    #[test]
    fn an_error_at_the_start_does_not_show_the_value_of_an_option() {
        let code = RDKafkaConfRes::RD_KAFKA_CONF_INVALID;
        let error = KafkaError::ClientConfig(code, "invalid".into(), "sasl.password".into(), "secret".into());
        assert_eq!(cannot_start("sinks.bus", error).to_string(), "sinks.bus cannot start with its options: invalid");
    }
}
