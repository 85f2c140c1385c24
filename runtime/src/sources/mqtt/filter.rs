//! Topic filters as a route writes them: MQTT's own, in which `{name}` is a `+` whose level becomes a field.

/// One level of a filter. The variants are in order of how specific they are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Exact(String),
    /// `+` or `{name}`, which matches any one level.
    Any,
    /// `#`, which matches all the remaining levels, or none.
    Rest,
}

/// A more specific filter sorts first: at the first level where two differ, a name beats `+`, and `+` beats `#`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Filter {
    levels: Vec<Level>,
}

/// A `{name}` level of a filter.
#[derive(Clone, Debug, PartialEq)]
pub struct TopicField {
    pub level_index: usize,
    pub name: String,
}

impl Level {
    /// Reads a level that is not a `{name}`.
    fn parse(text: &str) -> Result<Self, &'static str> {
        match text {
            "#" => Ok(Self::Rest),
            "+" => Ok(Self::Any),
            "*" => Err("MQTT's wildcards are + for one level and # for all the rest"),
            _ if text.contains(['#', '+', '{', '}']) => Err("+, # and {name} must each be a whole level"),
            _ => Ok(Self::Exact(text.to_owned())),
        }
    }
}

impl Filter {
    /// Returns the filter and its `{name}` levels.
    pub fn parse(text: &str) -> Result<(Self, Vec<TopicField>), &'static str> {
        if text.is_empty() || text.contains('\0') || text.len() > 1024 {
            return Err("a topic filter has 1 to 1,024 bytes");
        }
        let mut levels = Vec::new();
        let mut fields: Vec<TopicField> = Vec::new();
        for (level_index, level) in text.split('/').enumerate() {
            if levels.last() == Some(&Level::Rest) {
                return Err("# must be the last level");
            }
            let Some(name) = level.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) else {
                levels.push(Level::parse(level)?);
                continue;
            };
            let is_taken = fields.iter().any(|field| field.name == name);
            if name.is_empty() || name.starts_with('_') || is_taken {
                return Err("each {name} needs a name of its own that does not start with _");
            }
            fields.push(TopicField { level_index, name: name.to_owned() });
            levels.push(Level::Any);
        }
        Ok((Self { levels }, fields))
    }

    pub fn matches(&self, topic: &str) -> bool {
        // As in a broker, a leading wildcard leaves out topics such as $SYS.
        if topic.starts_with('$') && !self.is_for_system_topics() {
            return false;
        }
        let mut topic_levels = topic.split('/');
        for level in &self.levels {
            match (level, topic_levels.next()) {
                (Level::Rest, _) => return true,
                (Level::Any, Some(_)) => {}
                (Level::Exact(name), Some(topic_level)) if name == topic_level => {}
                _ => return false,
            }
        }
        topic_levels.next().is_none()
    }

    fn is_for_system_topics(&self) -> bool {
        matches!(self.levels.first(), Some(Level::Exact(name)) if name.starts_with('$'))
    }

    /// A filter that covers both filters, if some topic matches both.
    pub fn union_if_overlapping(&self, other: &Self) -> Option<Self> {
        if self.is_for_system_topics() != other.is_for_system_topics() {
            return None;
        }
        let mut own_levels = self.levels.iter();
        let mut other_levels = other.levels.iter();
        let mut levels = Vec::new();
        loop {
            match (own_levels.next(), other_levels.next()) {
                (None, None) => return Some(Self { levels }),
                (Some(Level::Rest), _) | (_, Some(Level::Rest)) => {
                    levels.push(Level::Rest);
                    return Some(Self { levels });
                }
                (Some(Level::Any), Some(_)) | (Some(_), Some(Level::Any)) => levels.push(Level::Any),
                (Some(own), Some(other)) if own == other => levels.push(own.clone()),
                // The names differ, or one filter has ended before the other.
                _ => return None,
            }
        }
    }

    /// A topic that the filter matches.
    pub fn example_topic(&self) -> String {
        self.with_wildcards_as("test", "test")
    }

    fn with_wildcards_as<'a>(&'a self, any: &'a str, rest: &'a str) -> String {
        let levels = self.levels.iter().map(|level| match level {
            Level::Exact(name) => name,
            Level::Any => any,
            Level::Rest => rest,
        });
        levels.collect::<Vec<_>>().join("/")
    }
}

/// Writes the filter as a broker takes it.
impl std::fmt::Display for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.with_wildcards_as("+", "#"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filter(text: &str) -> Filter {
        let (filter, _fields) = Filter::parse(text).unwrap();
        filter
    }

    #[test]
    fn a_named_level_is_a_wildcard_and_a_field() {
        let (filter, fields) = Filter::parse("site/{room}/#").unwrap();
        assert_eq!(filter.to_string(), "site/+/#");
        assert_eq!(filter.example_topic(), "site/test/test");
        assert_eq!(fields, [TopicField { level_index: 1, name: "room".into() }]);
    }

    #[test]
    fn a_wrong_filter_says_what_is_wrong() {
        let error = |text| Filter::parse(text).unwrap_err();
        assert_eq!(error(""), "a topic filter has 1 to 1,024 bytes");
        assert_eq!(error("a/#/b"), "# must be the last level");
        assert_eq!(error("a/*"), "MQTT's wildcards are + for one level and # for all the rest");
        assert_eq!(error("a/b+"), "+, # and {name} must each be a whole level");
        for text in ["{}", "{_x}", "{x}/{x}"] {
            assert_eq!(error(text), "each {name} needs a name of its own that does not start with _");
        }
    }

    #[test]
    fn filters_have_a_union_only_if_a_topic_matches_both() {
        let union = |a, b| filter(a).union_if_overlapping(&filter(b)).map(|union| union.to_string());
        assert_eq!(union("a/+/c", "a/b/+").unwrap(), "a/+/+");
        assert_eq!(union("a", "a/#").unwrap(), "a/#");
        assert_eq!(union("a/b", "a/c"), None);
        assert_eq!(union("a", "a/+"), None);
        assert_eq!(union("#", "$SYS/#"), None);
    }
}
