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

/// A JSON object of texts. A name that repeats gets a list of its values.
pub fn object_of_texts<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Option<String> {
    let mut pairs = pairs.into_iter();
    let (first, second) = (pairs.next()?, pairs.next());
    let mut json = Vec::with_capacity(64);
    let mut write_member = |name: &str, values: &[&str]| {
        json.push(if json.is_empty() { b'{' } else { b',' });
        write_string(name, &mut json);
        json.push(b':');
        match values {
            [one] => write_string(one, &mut json),
            _ => serde_json::to_writer(&mut json, values).expect("writing to memory cannot fail"),
        }
    };
    // Most are a Kafka record's key or a topic's field alone, and are made for every event.
    if second.is_none() {
        write_member(first.0, &[first.1]);
    } else {
        let mut grouped = indexmap::IndexMap::<&str, Vec<&str>>::new();
        [first]
            .into_iter()
            .chain(second)
            .chain(pairs)
            .for_each(|(name, value)| grouped.entry(name).or_default().push(value));
        grouped.iter().for_each(|(name, values)| write_member(name, values));
    }
    json.push(b'}');
    String::from_utf8(json).ok()
}
