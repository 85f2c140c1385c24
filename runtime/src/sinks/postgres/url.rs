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
    /// The parts that tokio-postgres has read.
    pub parsed: Config,
    /// The last value of each parameter, by name.
    parameters: IndexMap<String, String>,
}

/// A connection string that is split up, but not checked yet.
struct SplitString<'a> {
    /// The URL up to its query.
    base: &'a str,
    /// The key and value of each parameter, in the order in which they are written.
    parameters: Vec<(String, String)>,
}

/// The index of the `?` that begins a URL's query.
///
/// A `?` belongs to a password if it is inside the login, or if no parameter follows it.
fn find_query(url: &str) -> Option<usize> {
    let login_end = match url.find('@') {
        // The only slashes before the end of a login are the two of `postgres://`.
        Some(at_sign) if url[..at_sign].matches('/').count() == 2 => at_sign,
        _ => 0,
    };
    let is_in_key = |character: char| character.is_ascii_alphanumeric() || "_%&".contains(character);
    for (index, _) in url.match_indices('?') {
        let after_key = url[index + 1..].trim_start_matches(is_in_key);
        if index > login_end && after_key.starts_with('=') {
            return Some(index);
        }
    }
    None
}

fn percent_decoded(text: &str) -> Option<String> {
    Some(percent_decode_str(text).decode_utf8().ok()?.into_owned())
}

/// Splits `postgres://db/city?sslmode=require`. `None` if its query is malformed.
fn split_url(url: &str) -> Option<SplitString<'_>> {
    let mut parameters = Vec::new();
    let Some(question_mark) = find_query(url) else { return Some(SplitString { base: url, parameters }) };
    for pair in url[question_mark + 1..].split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=')?;
        parameters.push((percent_decoded(key)?, percent_decoded(value)?));
    }
    Some(SplitString { base: &url[..question_mark], parameters })
}

/// Splits `host=db password='a b'`, in which a backslash escapes the next character. `None` if it is malformed.
fn split_pairs(mut text: &str) -> Option<SplitString<'static>> {
    let mut parameters = Vec::new();
    while !text.trim().is_empty() {
        let (key, rest) = text.split_once('=')?;
        let rest = rest.trim_start();
        let is_quoted = rest.starts_with('\'');
        let mut characters = rest.strip_prefix('\'').unwrap_or(rest).chars();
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
    Some(SplitString { base: "postgres://", parameters })
}

/// One parameter as tokio-postgres takes it in a URL, where a `host` may name only one host.
fn as_query(key: &str, value: &str) -> String {
    let values = if key == "host" { value.split(',').collect() } else { vec![value] };
    values.into_iter().map(|value| format!("{key}={}&", utf8_percent_encode(value, NON_ALPHANUMERIC))).collect()
}

/// Turns the other spellings of a parameter into the one that is read.
fn canonical<'a>(key: &'a str, value: &'a str) -> (&'a str, &'a str) {
    match key {
        "ssl" if value == "true" => ("sslmode", "require"),
        "keepalives_count" => ("keepalives_retries", value),
        _ => (key, value),
    }
}

/// Whether a parameter only asks for what happens anyway.
fn has_fixed_value(key: &str, value: &str) -> bool {
    FIXED.iter().any(|(name, fixed_value)| *name == key && fixed_value.eq_ignore_ascii_case(value))
}

/// The error message for a parameter that is not supported.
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
        let split = if is_url { split_url(text) } else { split_pairs(text) };
        let SplitString { base, parameters: written } = split.ok_or(MALFORMED)?;
        // With a second `@`, the host and the database that are found could be part of a password.
        if base.matches('@').count() > 1 {
            return Err(MALFORMED.into());
        }
        // A parameter's name could be part of a password too, if the login has not ended before it.
        let may_be_in_password = is_url && !base.contains('@') && text.contains('@');

        // The parameters that tokio-postgres reads are passed on to it as the query of a URL.
        let mut query = String::new();
        let mut parameters = IndexMap::new();
        for (key, value) in written {
            let (key, value) = canonical(&key, &value);
            if READ_BY_TOKIO_POSTGRES.contains(&key) {
                let pair = as_query(key, value);
                if format!("postgres://?{pair}").parse::<Config>().is_err() {
                    return Err(format!("url's parameter {key} has a value that it cannot take"));
                }
                query.push_str(&pair);
            } else if !READ_BY_US.contains(&key) && !has_fixed_value(key, value) {
                let is_a_name = key.chars().all(|character| character.is_ascii_alphanumeric() || character == '_');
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

    /// The last value that is written for a parameter.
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
        for form in [url, pairs] {
            assert_eq!(form.get("sslmode"), Some("verify-full"));
            assert_eq!(form.get("sslcert"), Some("a&b"));
        }
    }

    #[test]
    fn other_spellings_and_fixed_values_are_accepted() {
        let url = ConnectionString::parse("postgres://x/db?ssl=true&keepalives_count=3&client_encoding=utf8").unwrap();
        assert_eq!(url.get("sslmode"), Some("require"));
        assert_eq!(url.parsed.get_keepalives_retries(), Some(3));
    }

    #[test]
    fn an_error_names_the_parameter_unless_that_could_be_part_of_a_password() {
        let error_of = |text| ConnectionString::parse(text).err().unwrap();
        assert_eq!(error_of("host=x port=secret"), "url's parameter port has a value that it cannot take");
        assert_eq!(error_of("host=x sslsni=0"), "url's parameter sslsni is supported only as sslsni=1");
        for text in ["postgres://me:a/b?secret=c@x/db", "postgres://me:a@b@x/db", "host=x password='a", "user=me"] {
            assert_eq!(error_of(text), MALFORMED, "{text}");
        }
    }

    #[test]
    fn a_question_mark_in_a_password_hides_no_parameter() {
        let url = ConnectionString::parse("postgres://me:a?b=@x/db?sslmode=verify-full").unwrap();
        assert_eq!(url.parsed.get_password(), Some(&b"a?b="[..]));
        assert_eq!(url.get("sslmode"), Some("verify-full"));
    }
}
