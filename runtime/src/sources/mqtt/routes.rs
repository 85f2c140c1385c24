//! From a topic to its stream, and to the fields that the topic supplies.

use indexmap::IndexMap;

use super::filter::{Filter, TopicField};
use crate::config::{At, ConfigError, Section};
use crate::model::json;

/// Begins `$share/GROUP/FILTER`, whose messages the broker divides among the clients of the group.
pub const SHARE_PREFIX: &str = "$share/";

/// Sends the messages that match a filter to a stream.
#[derive(Clone)]
pub struct Route {
    filter: Filter,
    /// The group, if the route is a shared subscription.
    group: Option<String>,
    fields: Vec<TopicField>,
    pub stream: String,
    /// Whether the stream has a decoder, so that a message is one event.
    pub is_opaque: bool,
}

/// A source's routes, the one with the most specific filter first.
#[derive(Clone)]
pub struct Routes(Vec<Route>);

/// What the broker is asked for, to serve one or more routes.
struct Subscription<'a> {
    group: Option<&'a str>,
    filter: Filter,
}

impl std::fmt::Display for Subscription<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some(group) = self.group {
            write!(f, "{SHARE_PREFIX}{group}/")?;
        }
        self.filter.fmt(f)
    }
}

impl Subscription<'_> {
    /// Widens the filter to cover one of `others` that is in the same group and overlaps it, and removes that one.
    /// Returns false if there is none.
    fn absorb_one_of(&mut self, others: &mut Vec<Self>) -> bool {
        for (index, other) in others.iter().enumerate() {
            if other.group == self.group
                && let Some(union) = self.filter.union_if_overlapping(&other.filter)
            {
                self.filter = union;
                others.remove(index);
                return true;
            }
        }
        false
    }
}

/// Splits a route's text into its group, if it is shared, and its topic filter.
fn split_group(text: &str) -> Result<(Option<&str>, &str), &'static str> {
    let Some(shared) = text.strip_prefix(SHARE_PREFIX) else { return Ok((None, text)) };
    let (group, filter) = shared.split_once('/').ok_or("a shared subscription is written $share/GROUP/FILTER")?;
    if group.is_empty() || group.len() > 256 || group.contains(['+', '#', '{', '}', '\0']) {
        return Err("the group in $share/GROUP/FILTER is a name of 1 to 256 bytes, with no wildcard");
    }
    Ok((Some(group), filter))
}

impl Route {
    /// The `context` of an event on `topic`: a JSON object with the value of each `{name}` level.
    pub fn context(&self, topic: &str) -> Option<String> {
        if self.fields.is_empty() {
            return None;
        }
        let members = self.fields.iter().filter_map(|field| {
            let value = topic.split('/').nth(field.level_index)?;
            Some((field.name.as_str(), value))
        });
        json::object_of_texts(members)
    }

    pub fn example_topic(&self) -> String {
        self.filter.example_topic()
    }

    fn subscription(&self) -> Subscription<'_> {
        Subscription { group: self.group.as_deref(), filter: self.filter.clone() }
    }
}

impl Routes {
    fn sorted(mut routes: Vec<Route>) -> Self {
        routes.sort_by(|a, b| a.filter.cmp(&b.filter));
        Self(routes)
    }

    /// Reads the key `routes`, which maps each topic filter to a stream.
    pub fn read(section: &Section<'_>, written: &IndexMap<At<String>, At<String>>) -> Result<Self, ConfigError> {
        let mut routes: Vec<Route> = Vec::new();
        for (text, stream) in written {
            let wrong = |why| section.files.error(text, format!("the route {:?} is wrong: {why}", text.get_ref()));
            let (group, filter) = split_group(text.get_ref()).map_err(wrong)?;
            let (filter, fields) = Filter::parse(filter).map_err(wrong)?;
            if routes.iter().any(|route| route.filter == filter) {
                return Err(wrong("another route matches the very same topics"));
            }
            routes.push(Route {
                filter,
                group: group.map(str::to_owned),
                fields,
                is_opaque: section.stream(stream)?.decoder.is_some(),
                stream: stream.get_ref().clone(),
            });
        }
        if routes.is_empty() {
            return Err(section.error("the source needs routes, such as { \"sensors/#\" = \"readings\" }"));
        }
        let routes = Self::sorted(routes);
        routes.check_groups_do_not_overlap().map_err(|why| section.error(why))?;
        Ok(routes)
    }

    /// Subscriptions of different groups cannot be merged, so they must not overlap.
    fn check_groups_do_not_overlap(&self) -> Result<(), String> {
        let subscriptions = self.merged_subscriptions();
        for (index, later) in subscriptions.iter().enumerate() {
            for earlier in &subscriptions[..index] {
                if later.filter.union_if_overlapping(&earlier.filter).is_some() {
                    return Err(format!(
                        "the subscriptions {earlier} and {later} overlap, so a message could come twice; \
                         give their routes the same $share/GROUP/"
                    ));
                }
            }
        }
        Ok(())
    }

    pub fn streams(&self) -> Vec<&str> {
        self.iter().map(|route| route.stream.as_str()).collect()
    }

    /// The most specific route that matches a topic.
    pub fn find(&self, topic: &str) -> Option<&Route> {
        self.iter().find(|route| route.filter.matches(topic))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.0.iter()
    }

    /// Subscriptions that cover the routes. Those of one group do not overlap.
    fn merged_subscriptions(&self) -> Vec<Subscription<'_>> {
        let mut merged = Vec::new();
        for route in self.iter() {
            let mut subscription = route.subscription();
            // Each merge widens the filter, which may then overlap another.
            while subscription.absorb_one_of(&mut merged) {}
            merged.push(subscription);
        }
        merged
    }

    /// Filters that cover the routes and do not overlap: a broker may send a message once for each
    /// subscription that it matches.
    pub fn subscriptions(&self) -> Vec<String> {
        self.merged_subscriptions().iter().map(Subscription::to_string).collect()
    }
}

impl std::fmt::Display for Routes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let routes: Vec<_> = self.iter().map(|route| format!("{} to {}", route.subscription(), route.stream)).collect();
        routes.join(", ").fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Each route's stream is named by the route's own text.
    fn routes(texts: &[impl AsRef<str>]) -> Routes {
        let route = |text: &str| {
            let (group, filter) = split_group(text).unwrap();
            let (filter, fields) = Filter::parse(filter).unwrap();
            Route { filter, group: group.map(str::to_owned), fields, stream: text.to_owned(), is_opaque: false }
        };
        Routes::sorted(texts.iter().map(|text| route(text.as_ref())).collect())
    }

    #[test]
    fn the_more_specific_route_wins() {
        let routes = routes(&["#", "a/#", "a/{x}", "a/b", "a"]);
        for (topic, route) in [("a/b", "a/b"), ("a/c", "a/{x}"), ("a/c/d", "a/#"), ("a", "a"), ("z", "#")] {
            assert_eq!(routes.find(topic).unwrap().stream, route);
        }
        assert!(routes.find("$SYS/uptime").is_none());
        assert_eq!(routes.find("a/\"").unwrap().context("a/\"").unwrap(), r#"{"x":"\""}"#);
    }

    #[test]
    fn overlapping_routes_merge_only_within_a_group() {
        let same_group = routes(&["$share/g/a/+", "$share/g/a/b", "c"]);
        assert_eq!(same_group.subscriptions(), ["$share/g/a/+", "c"]);
        assert_eq!(same_group.check_groups_do_not_overlap(), Ok(()));

        let why = routes(&["$share/g/a/+", "a/b"]).check_groups_do_not_overlap().unwrap_err();
        assert!(why.starts_with("the subscriptions a/b and $share/g/a/+ overlap"), "{why}");
    }

    proptest! {
        #[test]
        fn a_routed_topic_matches_exactly_one_subscription(
            texts in prop::collection::vec("[ab+](/[ab+]){0,2}(/#)?", 1..5),
            topic in "[ab](/[ab]){0,3}",
        ) {
            let routes = routes(&texts);
            let mut matching = 0;
            for subscription in routes.subscriptions() {
                let (filter, _fields) = Filter::parse(&subscription).unwrap();
                matching += usize::from(filter.matches(&topic));
            }
            prop_assert!(matching <= 1 && (matching == 1 || routes.find(&topic).is_none()));
        }
    }
}
