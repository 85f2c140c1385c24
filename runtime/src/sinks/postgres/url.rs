//! Reads a connection string, in either of libpq's forms: a URL, or `key=value` pairs.
//!
//! tokio-postgres reads the parameters that it knows, and this module the rest. No message repeats
//! a value, which could be part of a password.

use indexmap::IndexMap;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio_postgres::Config;

const MALFORMED: &str =
    "url must look like postgres://user:password@host:5432/database, with special characters percent-encoded";

const READ_BY_US: [&str; 5] = ["sslmode", "sslrootcert", "sslcert", "sslkey", "target_session_attrs"];
const READ_BY_TOKIO_POSTGRES: [&str; 17] = [
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "options",
    "application_name",
    "connect_timeout",
    "load_balance_hosts",
    "channel_binding",
    "sslnegotiation",
    "tcp_user_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
];
/// libpq's parameters that cannot be set here, each with the value that says what happens anyway.
const FIXED: [(&str, &str); 6] = [
    ("client_encoding", "UTF8"),
    ("gssencmode", "disable"),
    ("sslcertmode", "allow"),
    ("sslcompression", "0"),
    ("sslsni", "1"),
    ("ssl_min_protocol_version", "TLSv1.2"),
];

pub struct ConnectionString {
    pub parsed: Config,
    /// By name, with the last value of each.
    parameters: IndexMap<String, String>,
}

type Parameters = Vec<(String, String)>;

/// Splits a URL into what precedes its query, and the query's parameters.
fn split_url(url: &str) -> Option<(&str, Parameters)> {
    // A `?` belongs to a password if it is inside the login, or if no parameter follows it.
    let login_end = url.find('@').filter(|at| url[..*at].matches('/').count() == 2).unwrap_or(0);
    let is_in_name = |it: char| it.is_ascii_alphanumeric() || "_%&".contains(it);
    let begins_query = |at: &usize| *at > login_end && url[at + 1..].trim_start_matches(is_in_name).starts_with('=');
    let Some(at) = url.match_indices('?').map(|(at, _)| at).find(begins_query) else { return Some((url, Vec::new())) };
    let decoded = |text: &str| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    let mut parameters = Vec::new();
    for pair in url[at + 1..].split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=')?;
        parameters.push((decoded(key)?, decoded(value)?));
    }
    Some((&url[..at], parameters))
}

/// Splits `host=db password='a b'`, in which a backslash escapes the next character.
fn split_pairs(mut text: &str) -> Option<Parameters> {
    let mut parameters = Vec::new();
    while !text.trim().is_empty() {
        let (key, rest) = text.split_once('=')?;
        let rest = rest.trim_start();
        let is_quoted = rest.starts_with('\'');
        let mut characters = rest[usize::from(is_quoted)..].chars();
        let mut value = String::new();
        loop {
            match characters.next() {
                Some('\\') => value.extend(characters.next()),
                Some('\'') if is_quoted => break,
                Some(space) if space.is_whitespace() && !is_quoted => break,
                Some(other) => value.push(other),
                None if is_quoted => return None,
                None => break,
            }
        }
        parameters.push((key.trim().to_owned(), value));
        text = characters.as_str();
    }
    Some(parameters)
}

/// One parameter as tokio-postgres takes it in a URL, where a `host` may name only one host.
fn encoded(key: &str, value: &str) -> String {
    let values = if key == "host" { value.split(',').collect() } else { vec![value] };
    values.into_iter().map(|it| format!("{key}={}&", utf8_percent_encode(it, NON_ALPHANUMERIC))).collect()
}

fn unsupported(key: &str) -> String {
    if let Some((_, value)) = FIXED.iter().find(|(name, _)| *name == key) {
        return format!("url's parameter {key} is supported only as {key}={value}");
    }
    let hint = match key {
        "sslpassword" => "decrypt the key with `openssl pkey`".to_owned(),
        "passfile" => "set the sink's password, which may come from a variable".to_owned(),
        _ => format!("these are: {}, {}", READ_BY_US.join(", "), READ_BY_TOKIO_POSTGRES.join(", ")),
    };
    format!("url's parameter {key} is not supported; {hint}")
}

impl ConnectionString {
    pub fn parse(text: &str) -> Result<Self, String> {
        let is_url = text.starts_with("postgres://") || text.starts_with("postgresql://");
        let split = if is_url { split_url(text) } else { split_pairs(text).map(|pairs| ("postgres://", pairs)) };
        let (base, written) = split.ok_or(MALFORMED)?;
        // With a second `@`, the host and the database that are found could be part of a password.
        if base.matches('@').count() > 1 {
            return Err(MALFORMED.into());
        }
        // So could a parameter's name, if the login has not ended before it.
        let may_be_in_password = is_url && !base.contains('@') && text.contains('@');

        let mut query = String::new();
        let mut parameters = IndexMap::new();
        for (key, value) in written {
            let (key, value) = match (key.as_str(), value.as_str()) {
                ("ssl", "true") => ("sslmode", "require"),
                ("keepalives_count", count) => ("keepalives_retries", count),
                other => other,
            };
            if READ_BY_TOKIO_POSTGRES.contains(&key) {
                let pair = encoded(key, value);
                if format!("postgres://?{pair}").parse::<Config>().is_err() {
                    return Err(format!("url's parameter {key} has a value that it cannot take"));
                }
                query.push_str(&pair);
            } else if !READ_BY_US.contains(&key)
                && !FIXED.iter().any(|(name, only)| *name == key && only.eq_ignore_ascii_case(value))
            {
                let is_a_name = key.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
                return Err(if is_a_name && !may_be_in_password { unsupported(key) } else { MALFORMED.into() });
            }
            parameters.insert(key.to_owned(), value.to_owned());
        }

        let whole = if query.is_empty() { base.to_owned() } else { format!("{base}?{query}") };
        let parsed: Config = whole.parse().map_err(|_| MALFORMED)?;
        if parsed.get_hosts().is_empty() && parsed.get_hostaddrs().is_empty() {
            return Err(MALFORMED.into());
        }
        Ok(Self { parsed, parameters })
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.parameters.get(key).map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_mean_the_same() {
        let url = ConnectionString::parse("postgres://me:a%20'b@x:1,y:2/db?sslmode=verify-full&sslcert=a%26b").unwrap();
        let pairs = r"user=me password = 'a \'b' host=x,y port=1,2 dbname=db sslmode=verify-full sslcert=a&b";
        let pairs = ConnectionString::parse(pairs).unwrap();
        assert_eq!(url.parsed, pairs.parsed);
        for it in [url, pairs] {
            assert_eq!(it.get("sslmode"), Some("verify-full"));
            assert_eq!(it.get("sslcert"), Some("a&b"));
        }
    }

    #[test]
    fn a_question_mark_in_a_password_hides_no_parameter() {
        let url = ConnectionString::parse("postgres://me:a?b=@x/db?sslmode=verify-full").unwrap();
        assert_eq!(url.parsed.get_password(), Some(&b"a?b="[..]));
        assert_eq!(url.get("sslmode"), Some("verify-full"));
    }
}
