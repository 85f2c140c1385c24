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
    let mut grouped = indexmap::IndexMap::<&str, Vec<&str>>::new();
    pairs.into_iter().for_each(|(name, value)| grouped.entry(name).or_default().push(value));
    let members = grouped
        .into_iter()
        .map(|(name, values)| (name.to_owned(), if let [one] = values[..] { one.into() } else { values.into() }));
    let object: serde_json::Map<_, _> = members.collect();
    (!object.is_empty()).then(|| serde_json::Value::Object(object).to_string())
}
