//! A model in the text form that LightGBM's `save_model` writes, with one output.

use edgehost_sdk::Value;

use crate::categories::Categories;
use crate::tree::{Section, Tree};
use crate::{Model, number};

/// From the trees' sum to the prediction.
enum Link {
    Identity,
    Square,
    Exp,
    Softplus,
    Sigmoid(f64),
}

pub struct Booster {
    /// For a feature that pandas had as a category, the code of each value.
    features: Vec<(String, Option<Categories>)>,
    trees: Vec<Tree>,
    is_average: bool,
    link: Link,
    row: Vec<f64>,
}

fn link(objective: &str) -> Result<Link, String> {
    let mut words = objective.split_whitespace();
    Ok(match words.next().unwrap_or("custom") {
        "regression" | "regression_l1" | "huber" | "fair" | "quantile" | "mape" => {
            if words.any(|word| word == "sqrt") {
                Link::Square
            } else {
                Link::Identity
            }
        }
        "custom" | "lambdarank" | "rank_xendcg" => Link::Identity,
        "poisson" | "gamma" | "tweedie" => Link::Exp,
        "cross_entropy_lambda" => Link::Softplus,
        "binary" | "cross_entropy" => {
            Link::Sigmoid(words.find_map(|word| word.strip_prefix("sigmoid:")?.parse().ok()).unwrap_or(1.0))
        }
        other => return Err(format!("scores models with one output, and this one's objective is {other}")),
    })
}

/// The file lists pandas' categories in the order of their columns, but does not say which those
/// were. They are the categorical features, unless training was given a list of its own.
fn categories(footer: &str) -> Result<Vec<(usize, Categories)>, String> {
    let line = |start: &str| footer.lines().find_map(|line| line.trim().strip_prefix(start));
    let lists: Option<Vec<Vec<serde_json::Value>>> =
        serde_json::from_str(line("pandas_categorical:").unwrap_or("null"))
            .map_err(|why| format!("cannot read its model's pandas_categorical: {why}"))?;
    let Some(lists) = lists.filter(|lists| !lists.is_empty()) else { return Ok(Vec::new()) };
    let places = line("[categorical_feature:").unwrap_or_default().trim_end_matches(']').split(',');
    let mut places: Vec<usize> = places.filter_map(|place| place.trim().parse().ok()).collect();
    places.sort_unstable();
    if places.len() != lists.len() {
        return Err("cannot tell which of its model's features are pandas categories; train with the dtype \
                    `category`, unordered, for all categorical features or for none"
            .into());
    }
    let coded = lists.iter().map(|list| {
        let mut categories = Categories::default();
        for (code, value) in list.iter().enumerate() {
            categories.insert(&value.as_str().map_or_else(|| value.to_string(), str::to_owned), code as f64);
        }
        categories
    });
    Ok(places.into_iter().zip(coded).collect())
}

impl Booster {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (body, footer) = text.split_once("\nend of trees").ok_or("has a model that is cut short")?;
        if footer.contains("\nparameters:") && !footer.contains("\nend of parameters") {
            return Err("has a model that is cut short".into());
        }
        let mut sections = body.split("\nTree=").map(Section::of);
        let head = sections.next().ok_or("has an empty model")?;
        let link = link(head.0.get("objective").unwrap_or(&""))?;
        if head.0.get("num_tree_per_iteration").is_some_and(|trees| *trees != "1") {
            return Err("scores models with one output, and this one has several".into());
        }
        let names: Vec<String> = head.list("feature_names").unwrap_or_default();
        let mut features: Vec<_> = names.into_iter().map(|name| (name, None)).collect();
        for (place, categories) in categories(footer)? {
            features.get_mut(place).ok_or("has a model whose categorical_feature is damaged")?.1 = Some(categories);
        }
        let trees = sections.enumerate().map(|(at, section)| match section.0.get("is_linear") {
            Some(&"1") => Err("does not score models that were trained with linear_tree".to_owned()),
            _ => Tree::parse(&section, features.len()).ok_or_else(|| format!("has a model whose tree {at} is damaged")),
        });
        let trees: Vec<_> = trees.collect::<Result<_, _>>()?;
        if head.0.get("tree_sizes").is_some_and(|sizes| sizes.split_whitespace().count() != trees.len()) {
            return Err("has a model that is damaged: it lists another number of trees than it holds".into());
        }
        Ok(Self { features, trees, is_average: head.0.contains_key("average_output"), link, row: Vec::new() })
    }
}

impl Model for Booster {
    fn features(&self) -> Vec<(&str, bool)> {
        self.features.iter().map(|(name, categories)| (name.as_str(), categories.is_some())).collect()
    }

    fn predict(&mut self, values: &[Value<'_>]) -> Option<f64> {
        self.row.clear();
        self.row.extend(self.features.iter().zip(values).map(|((_, categories), value)| {
            categories.as_ref().map_or(number(*value), |categories| categories.get(*value)).unwrap_or(f64::NAN)
        }));
        let sum: f64 = self.trees.iter().map(|tree| tree.score(&self.row)).sum();
        let score = if self.is_average { sum / self.trees.len() as f64 } else { sum };
        Some(match self.link {
            Link::Identity => score,
            Link::Square => score * score.abs(),
            Link::Exp => score.exp(),
            Link::Softplus => score.exp().ln_1p(),
            Link::Sigmoid(slope) => 1.0 / (1.0 + (-slope * score).exp()),
        })
    }
}
