//! `${VAR}`, `${VAR:-default}` and `$$` in string values.

/// As in a shell, the default also stands in for an empty value. What a variable holds is never
/// expanded again, and no error repeats the text, which may be a secret.
pub fn expand(mut text: &str, lookup: &dyn Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once('$') {
        expanded.push_str(before);
        let Some(inner) = after.strip_prefix('{') else {
            expanded.push('$');
            text = after.strip_prefix('$').unwrap_or(after);
            continue;
        };
        let end = closing_brace(inner).ok_or("`${` is never closed; write `$$` for a dollar sign")?;
        let (name, default) =
            inner[..end].split_once(":-").map_or((&inner[..end], None), |(name, default)| (name, Some(default)));
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err("write ${NAME} or ${NAME:-default}, or `$$` for a dollar sign".into());
        }
        expanded += &match (lookup(name), default) {
            (Some(value), default) if !value.is_empty() || default.is_none() => value,
            (_, Some(default)) => expand(default, lookup)?,
            (_, None) => return Err(format!("the environment variable {name} is not set")),
        };
        text = &inner[end + 1..];
    }
    Ok(expanded + text)
}

fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 1;
    text.bytes().position(|byte| {
        depth += i32::from(byte == b'{') - i32::from(byte == b'}');
        depth == 0
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_expand_as_in_a_shell() {
        let lookup =
            |name: &str| [("A", "${B}"), ("EMPTY", "")].iter().find(|it| it.0 == name).map(|it| it.1.to_owned());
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
    }
}
