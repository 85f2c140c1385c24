//! Finds a value among a feature's categories, whichever of text, number or boolean each was trained as.

use std::collections::HashMap;

use edgehost_sdk::Value;

#[derive(Default)]
pub struct Categories {
    texts: HashMap<String, f64>,
    /// By the bits of the number.
    numbers: HashMap<u64, f64>,
}

fn bits(number: f64) -> u64 {
    (number + 0.0).to_bits()
}

impl Categories {
    /// `name` is the category as text, such as `Y`, `3`, `3.0` or `True`.
    pub fn insert(&mut self, name: &str, meaning: f64) {
        let number = match name {
            "true" | "True" => Some(1.0),
            "false" | "False" => Some(0.0),
            _ => name.parse().ok(),
        };
        self.numbers.extend(number.map(|number| (bits(number), meaning)));
        self.texts.insert(name.to_owned(), meaning);
    }

    pub fn get(&self, value: Value<'_>) -> Option<f64> {
        match value {
            Value::String(text) => self.texts.get(text).copied(),
            other => self.numbers.get(&bits(crate::number(other)?)).copied(),
        }
    }
}
