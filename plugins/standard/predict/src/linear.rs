//! A linear model: `{"intercept": 1.5, "coefficients": {"speed": 0.2, "flag": {"Y": 3.0}}}`.

use std::collections::BTreeMap;

use edgehost_sdk::Value;
use serde::Deserialize;

use crate::categories::Categories;
use crate::{Model, number};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    #[serde(default)]
    intercept: f64,
    coefficients: BTreeMap<String, Coefficient>,
    /// What stands in for a null number or, for a category, is added for a null.
    #[serde(default)]
    if_null: BTreeMap<String, f64>,
    /// For people: how the model was made.
    #[serde(default, rename = "about")]
    _about: serde::de::IgnoredAny,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a coefficient is a number, or an object with a number for each category")]
enum Coefficient {
    Factor(f64),
    ByCategory(BTreeMap<String, f64>),
}

enum Term {
    Factor(f64),
    ByCategory(Categories),
}

pub struct Linear {
    intercept: f64,
    /// Name, term, and what a null is.
    terms: Vec<(String, Term, Option<f64>)>,
}

impl Linear {
    pub fn parse(text: &str) -> Result<Self, String> {
        let Written { intercept, coefficients, mut if_null, .. } =
            serde_json::from_str(text).map_err(|why| format!("cannot read its linear model: {why}"))?;
        let terms = coefficients.into_iter().map(|(name, coefficient)| {
            let term = match coefficient {
                Coefficient::Factor(factor) => Term::Factor(factor),
                Coefficient::ByCategory(amounts) => {
                    let mut categories = Categories::default();
                    amounts.iter().for_each(|(name, amount)| categories.insert(name, *amount));
                    Term::ByCategory(categories)
                }
            };
            let null = if_null.remove(&name);
            (name, term, null)
        });
        let terms = terms.collect();
        match if_null.keys().next() {
            Some(stray) => Err(format!("has a model whose if_null names {stray:?}, which has no coefficient")),
            None => Ok(Self { intercept, terms }),
        }
    }
}

impl Model for Linear {
    fn features(&self) -> Vec<(&str, bool)> {
        self.terms.iter().map(|(name, term, _)| (name.as_str(), matches!(term, Term::ByCategory(_)))).collect()
    }

    fn predict(&mut self, values: &[Value<'_>]) -> Option<f64> {
        self.terms.iter().zip(values).try_fold(self.intercept, |sum, ((_, term, if_null), value)| {
            Some(
                sum + match (term, value) {
                    (Term::Factor(factor), _) => factor * number(*value).or(*if_null)?,
                    (Term::ByCategory(_), Value::Null) => (*if_null)?,
                    (Term::ByCategory(categories), _) => categories.get(*value).unwrap_or(0.0),
                },
            )
        })
    }
}
