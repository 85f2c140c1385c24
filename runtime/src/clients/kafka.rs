//! What the Kafka source and the Kafka sink share: client settings, topic names and headers.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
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

/// The SASL mechanisms that this build can log in with. GSSAPI would need Cyrus SASL, and OAUTHBEARER
/// a source of tokens.
const MECHANISMS: [&str; 3] = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"];

/// Second names that librdkafka has for keys which edgehost sets or reads, each with the name used here.
/// If a key were set under both names, either value might win.
const ALIASES: [(&str, &str); 5] = [
    ("compression.codec", "compression.type"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("request.required.acks", "acks"),
    ("sasl.mechanisms", "sasl.mechanism"),
];

fn usual_name(name: &str) -> &str {
    ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, usual)| usual)
}

/// The options that have a value. An empty one, as from a variable that is not set, is left out.
fn given(options: &Options) -> impl Iterator<Item = (&At<String>, &String)> {
    options.iter().map(|(key, OptionValue(value))| (key, value)).filter(|(_, value)| !value.is_empty())
}

fn find<'a>(options: &'a Options, name: &str) -> Option<(&'a At<String>, &'a String)> {
    given(options).filter(|(key, _)| usual_name(key.get_ref()) == name).last()
}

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
    check_mechanism(files, options)?;
    let mut client: ClientConfig =
        defaults.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect();
    client.set("bootstrap.servers", brokers.get_ref()).set("client.id", format!("edgehost-{}", section.core.gateway));
    client.set("reconnect.backoff.max.ms", "5000").set_log_level(RDKafkaLogLevel::Warning);
    for (key, value) in given(options) {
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
        client.set(usual_name(name), value);
    }
    let uses_tls = client.get("security.protocol").is_some_and(|it| it.to_lowercase().ends_with("ssl"));
    if uses_tls && client.get("ssl.ca.location").is_none() && client.get("ssl.ca.pem").is_none() {
        trust_system_roots(&mut client);
    }
    Ok(client)
}

/// Refuses a login that could never succeed.
fn check_mechanism(files: &Files, options: &Options) -> Result<(), ConfigError> {
    let choices = "PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512";
    match (find(options, "sasl.mechanism"), find(options, "security.protocol")) {
        (Some((key, mechanism)), _) if !MECHANISMS.contains(&mechanism.as_str()) => Err(files.error(
            key,
            format!("edgehost cannot log in to Kafka with {mechanism:?}; use {choices}, or a client certificate"),
        )),
        // librdkafka would choose GSSAPI.
        (None, Some((key, protocol))) if protocol.to_lowercase().starts_with("sasl") => {
            Err(files.error(key, format!("{protocol} needs the option \"sasl.mechanism\": {choices}")))
        }
        _ => Ok(()),
    }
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
        // One that librdkafka cannot parse would make it refuse them all.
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
