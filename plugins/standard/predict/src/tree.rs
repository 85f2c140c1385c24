//! One tree of a LightGBM model.

use std::collections::HashMap;
use std::str::FromStr;

/// The `key=value` lines of one part of a model file.
pub struct Section<'a>(pub HashMap<&'a str, &'a str>);

impl<'a> Section<'a> {
    pub fn of(text: &'a str) -> Self {
        Self(text.lines().map(|line| line.trim().split_once('=').unwrap_or((line.trim(), ""))).collect())
    }

    pub fn list<T: FromStr>(&self, key: &str) -> Option<Vec<T>> {
        self.0.get(key).unwrap_or(&"").split_whitespace().map(|item| item.parse().ok()).collect()
    }
}

/// LightGBM takes a number this near to zero for zero.
const ZERO: f64 = 1e-35_f32 as f64;

enum Test {
    /// Goes left at or below it.
    AtMost { threshold: f64, missing: Missing, missing_goes_left: bool },
    /// Goes left for the categories whose bit is set.
    OneOf(Box<[u32]>),
}

#[derive(Clone, Copy, PartialEq)]
enum Missing {
    /// A null counts as zero.
    Nothing,
    ZeroOrNull,
    Null,
}

struct Split {
    feature: usize,
    test: Test,
    /// Left and right. A negative number is the complement of a leaf's.
    children: [i32; 2],
}

pub struct Tree {
    splits: Vec<Split>,
    leaves: Vec<f64>,
}

impl Test {
    /// A null is NaN.
    fn goes_left(&self, value: f64) -> bool {
        match self {
            Self::AtMost { threshold, missing, missing_goes_left } => {
                let is_zero = value.is_nan() || value.abs() <= ZERO;
                match missing {
                    Missing::Null if value.is_nan() => *missing_goes_left,
                    Missing::ZeroOrNull if is_zero => *missing_goes_left,
                    _ => (if is_zero { 0.0 } else { value }) <= *threshold,
                }
            }
            Self::OneOf(bits) => {
                let category = value as usize;
                value > -1.0 && bits.get(category / 32).is_some_and(|word| (word >> (category % 32)) & 1 == 1)
            }
        }
    }
}

impl Tree {
    /// `None` if the tree is damaged. One that is returned has no loop, and reads only `features` values.
    pub fn parse(section: &Section<'_>, features: usize) -> Option<Self> {
        let leaves: Vec<f64> = section.list("leaf_value")?;
        let (split_features, thresholds) = (section.list::<usize>("split_feature")?, section.list::<f64>("threshold")?);
        let (lefts, rights) = (section.list::<i32>("left_child")?, section.list::<i32>("right_child")?);
        let (bounds, words) = (section.list::<usize>("cat_boundaries")?, section.list::<u32>("cat_threshold")?);
        let (kinds, count) = (section.list::<u8>("decision_type")?, leaves.len().checked_sub(1)?);
        let splits = (0..count).map(|at| {
            let (kind, threshold, children) =
                (*kinds.get(at)?, *thresholds.get(at)?, [*lefts.get(at)?, *rights.get(at)?]);
            let test = if kind & 1 == 1 {
                let set = threshold as usize;
                Test::OneOf(words.get(*bounds.get(set)?..*bounds.get(set + 1)?)?.into())
            } else {
                let missing =
                    *[Missing::Nothing, Missing::ZeroOrNull, Missing::Null].get(usize::from((kind >> 2) & 3))?;
                Test::AtMost { threshold, missing, missing_goes_left: kind & 2 != 0 }
            };
            let leads_on = |child: &i32| {
                if *child < 0 { !*child as usize <= count } else { (at + 1..count).contains(&(*child as usize)) }
            };
            let feature = *split_features.get(at).filter(|feature| **feature < features)?;
            children.iter().all(leads_on).then_some(Split { feature, test, children })
        });
        let splits = splits.collect::<Option<_>>()?;
        (section.list::<usize>("num_leaves")? == [leaves.len()]).then_some(Self { splits, leaves })
    }

    pub fn score(&self, values: &[f64]) -> f64 {
        let mut node = if self.splits.is_empty() { !0 } else { 0 };
        while node >= 0 {
            let split = &self.splits[node as usize];
            node = split.children[usize::from(!split.test.goes_left(values[split.feature]))];
        }
        self.leaves[!node as usize]
    }
}
