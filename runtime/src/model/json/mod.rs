//! JSON as devices write it, read in place with no tree.
//!
//! This is our own reader because the common ones refuse a bare `NaN`, and pass numbers through
//! floats before the column's type is known.

pub mod scan;
pub mod split;

/// Appends `text` as a JSON string.
pub fn write_string(text: &str, out: &mut Vec<u8>) {
    serde_json::to_writer(out, text).expect("writing to memory cannot fail");
}

/// Makes a JSON object from names and texts, or `None` if there are none. A name that repeats gets a list of its texts.
pub fn object_of_texts<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Option<String> {
    let mut pairs = pairs.into_iter().peekable();
    let (first_name, first_text) = pairs.next()?;
    let mut json = Vec::with_capacity(64);
    if pairs.peek().is_none() {
        // Most objects hold only a record's key or one field of a topic. One is made for every event, so this case
        // builds no map.
        write_member(first_name, &[first_text], &mut json);
    } else {
        let mut texts_by_name = indexmap::IndexMap::<&str, Vec<&str>>::new();
        for (name, text) in std::iter::once((first_name, first_text)).chain(pairs) {
            texts_by_name.entry(name).or_default().push(text);
        }
        for (name, texts) in &texts_by_name {
            write_member(name, texts, &mut json);
        }
    }
    json.push(b'}');
    String::from_utf8(json).ok()
}

/// Appends a member to an unfinished object, and opens the object if `json` is empty.
fn write_member(name: &str, texts: &[&str], json: &mut Vec<u8>) {
    json.push(if json.is_empty() { b'{' } else { b',' });
    write_string(name, json);
    json.push(b':');
    match texts {
        [only] => write_string(only, json),
        _ => serde_json::to_writer(json, texts).expect("writing to memory cannot fail"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_of_texts_keeps_their_order_and_lists_repeats() {
        assert_eq!(object_of_texts([]), None);
        assert_eq!(object_of_texts([("key", "a\"b")]).unwrap(), r#"{"key":"a\"b"}"#);
        assert_eq!(object_of_texts([("z", "1"), ("a", "2"), ("z", "3")]).unwrap(), r#"{"z":["1","3"],"a":"2"}"#);
    }
}
