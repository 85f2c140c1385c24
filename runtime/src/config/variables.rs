//! `${VAR}`, `${VAR:-default}` and `$$` in string values.

/// Gives the value of an environment variable.
type Lookup<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Replaces each variable in a text by its value.
///
/// What a variable holds is never expanded again, and no error repeats the text, which may be a secret.
pub fn expand(mut text: &str, lookup: Lookup<'_>) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once('$') {
        expanded.push_str(before);
        if let Some(inner) = after.strip_prefix('{') {
            let end = closing_brace(inner).ok_or("`${` is never closed; write `$$` for a dollar sign")?;
            expanded.push_str(&value_of(&inner[..end], lookup)?);
            text = &inner[end + 1..];
        } else {
            expanded.push('$');
            text = after.strip_prefix('$').unwrap_or(after);
        }
    }
    Ok(expanded + text)
}

/// The value of `NAME` or `NAME:-default`. As in a shell, the default also stands in for an empty value.
fn value_of(variable: &str, lookup: Lookup<'_>) -> Result<String, String> {
    let (name, default) = match variable.split_once(":-") {
        Some((name, default)) => (name, Some(default)),
        None => (variable, None),
    };
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        return Err("write ${NAME} or ${NAME:-default}, or `$$` for a dollar sign".into());
    }
    let value = lookup(name);
    match default {
        Some(default) if value.as_deref().is_none_or(str::is_empty) => expand(default, lookup),
        _ => value.ok_or_else(|| format!("the environment variable {name} is not set")),
    }
}

/// The offset of the `}` that closes a `{` just before `text`.
fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 1;
    for (offset, byte) in text.bytes().enumerate() {
        match byte {
            b'{' => depth += 1,
            b'}' if depth == 1 => return Some(offset),
            b'}' => depth -= 1,
            _ => {}
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_expand_as_in_a_shell() {
        let lookup = |name: &str| match name {
            "A" => Some("${B}".to_owned()),
            "EMPTY" => Some(String::new()),
            _ => None,
        };
        for (text, expected) in [
            ("x${A}y", "x${B}y"),
            ("${B:-d}", "d"),
            ("${EMPTY:-d}|${EMPTY}", "d|"),
            ("${B:-${C:-deep}}", "deep"),
            ("$${A} $5 $", "${A} $5 $"),
        ] {
            assert_eq!(expand(text, &lookup).as_deref(), Ok(expected));
        }
        assert!(expand("${B}", &lookup).unwrap_err().contains("B is not set"));
        assert!(expand("${A", &lookup).unwrap_err().contains("never closed"));
        assert!(expand("${A B}", &lookup).unwrap_err().starts_with("write ${NAME}"));
    }
}
