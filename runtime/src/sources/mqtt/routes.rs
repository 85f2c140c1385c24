//! From a topic to its stream, and to the fields that the topic supplies.

use indexmap::IndexMap;

use crate::config::{At, ConfigError, Section};

/// Begins `$share/GROUP/FILTER`, whose messages the broker divides among the clients of the group.
pub const SHARE_PREFIX: &str = "$share/";

/// In order of how specific they are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Exact(String),
    Any,
    Rest,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Filter(Vec<Level>);

/// The `{name}` levels, by index.
type Fields = Vec<(usize, String)>;

#[derive(Clone)]
pub struct Route {
    filter: Filter,
    /// Of a shared subscription.
    group: Option<String>,
    fields: Fields,
    pub stream: String,
    /// The stream has a decoder, so a message is one event.
    pub is_opaque: bool,
}

/// Most specific first: at the first level where two differ, a name beats `+`, and `+` beats `#`.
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
        f.write_str(&self.filter.write("+", "#"))
    }
}

/// The group, if the route is shared, and the topic filter.
fn split_group(text: &str) -> Result<(Option<&str>, &str), &'static str> {
    let Some(shared) = text.strip_prefix(SHARE_PREFIX) else { return Ok((None, text)) };
    let (group, filter) = shared.split_once('/').ok_or("a shared subscription is written $share/GROUP/FILTER")?;
    if group.is_empty() || group.len() > 256 || group.contains(['+', '#', '{', '}', '\0']) {
        return Err("the group in $share/GROUP/FILTER is a name of 1 to 256 bytes, with no wildcard");
    }
    Ok((Some(group), filter))
}

fn parse(text: &str) -> Result<(Filter, Fields), &'static str> {
    if text.is_empty() || text.contains('\0') || text.len() > 1024 {
        return Err("a topic filter has 1 to 1,024 bytes");
    }
    let (mut levels, mut fields) = (Vec::new(), Vec::new());
    for level in text.split('/') {
        let name = level.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        levels.push(match (level, name) {
            _ if levels.last() == Some(&Level::Rest) => return Err("# must be the last level"),
            ("*", _) => return Err("MQTT's wildcards are + for one level and # for all the rest"),
            ("#", _) => Level::Rest,
            ("+", _) => Level::Any,
            (_, Some(name))
                if name.is_empty() || name.starts_with('_') || fields.iter().any(|(_, other)| other == name) =>
            {
                return Err("each {name} needs a name of its own that does not start with _");
            }
            (_, Some(name)) => {
                fields.push((levels.len(), name.to_owned()));
                Level::Any
            }
            _ if level.contains(['#', '+', '{', '}']) => return Err("+, # and {name} must each be a whole level"),
            _ => Level::Exact(level.to_owned()),
        });
    }
    Ok((Filter(levels), fields))
}

impl Filter {
    fn matches(&self, topic: &str) -> bool {
        // As in a broker, a leading wildcard leaves out topics such as $SYS.
        if topic.starts_with('$') && !self.is_system() {
            return false;
        }
        let mut parts = topic.split('/');
        for level in &self.0 {
            match (level, parts.next()) {
                (Level::Rest, _) => return true,
                (Level::Any, Some(_)) => {}
                (Level::Exact(name), Some(part)) if name == part => {}
                _ => return false,
            }
        }
        parts.next().is_none()
    }

    fn is_system(&self) -> bool {
        matches!(self.0.first(), Some(Level::Exact(name)) if name.starts_with('$'))
    }

    /// A filter that covers both, if some topic matches both.
    fn union_if_overlapping(&self, other: &Self) -> Option<Self> {
        let mut union = Vec::new();
        while self.is_system() == other.is_system() {
            union.push(match (self.0.get(union.len()), other.0.get(union.len())) {
                (None, None) => return Some(Self(union)),
                (Some(Level::Rest), _) | (_, Some(Level::Rest)) => {
                    return Some(Self([union, vec![Level::Rest]].concat()));
                }
                (Some(a), Some(b)) if a == b || *a == Level::Any || *b == Level::Any => a.max(b).clone(),
                _ => break,
            });
        }
        None
    }

    fn write<'a>(&'a self, any: &'a str, rest: &'a str) -> String {
        let levels = self.0.iter().map(|level| match level {
            Level::Exact(name) => name,
            Level::Any => any,
            Level::Rest => rest,
        });
        levels.collect::<Vec<_>>().join("/")
    }
}

impl Route {
    /// The `context` of an event on `topic`.
    pub fn context(&self, topic: &str) -> Option<String> {
        if self.fields.is_empty() {
            return None;
        }
        crate::model::json::object_of_texts(
            self.fields.iter().filter_map(|(at, name)| Some((name.as_str(), topic.split('/').nth(*at)?))),
        )
    }

    pub fn example_topic(&self) -> String {
        self.filter.write("test", "test")
    }
}

impl Routes {
    pub fn streams(&self) -> Vec<&str> {
        self.0.iter().map(|route| route.stream.as_str()).collect()
    }

    pub fn read(section: &Section<'_>, written: &IndexMap<At<String>, At<String>>) -> Result<Self, ConfigError> {
        let mut routes: Vec<Route> = Vec::new();
        for (text, stream) in written {
            let wrong = |why| section.files.error(text, format!("the route {:?} is wrong: {why}", text.get_ref()));
            let (group, filter) = split_group(text.get_ref()).map_err(wrong)?;
            let (filter, fields) = parse(filter).map_err(wrong)?;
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
        routes.sort_by(|a, b| a.filter.cmp(&b.filter));
        let routes = Self(routes);
        let subscriptions = routes.merged();
        for (at, one) in subscriptions.iter().enumerate() {
            let overlaps = |other: &&Subscription<'_>| one.filter.union_if_overlapping(&other.filter).is_some();
            if let Some(other) = subscriptions[..at].iter().find(overlaps) {
                return Err(section.error(format!(
                    "the subscriptions {other} and {one} overlap, so a message could come twice; \
                     give their routes the same $share/GROUP/"
                )));
            }
        }
        Ok(routes)
    }

    pub fn find(&self, topic: &str) -> Option<&Route> {
        self.0.iter().find(|route| route.filter.matches(topic))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.0.iter()
    }

    /// Subscriptions that cover the routes. Those of one group do not overlap.
    fn merged(&self) -> Vec<Subscription<'_>> {
        let mut apart: Vec<Subscription<'_>> = Vec::new();
        for route in &self.0 {
            let group = route.group.as_deref();
            let mut filter = route.filter.clone();
            while let Some((at, union)) = apart
                .iter()
                .enumerate()
                .filter(|(_, other)| other.group == group)
                .find_map(|(at, other)| Some((at, filter.union_if_overlapping(&other.filter)?)))
            {
                apart.remove(at);
                filter = union;
            }
            apart.push(Subscription { group, filter });
        }
        apart
    }

    /// Filters that cover the routes and do not overlap: a broker may send a message once for each
    /// subscription that it matches.
    pub fn subscriptions(&self) -> Vec<String> {
        self.merged().iter().map(Subscription::to_string).collect()
    }
}

impl std::fmt::Display for Routes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let describe = |route: &Route| {
            let subscription = Subscription { group: route.group.as_deref(), filter: route.filter.clone() };
            format!("{subscription} to {}", route.stream)
        };
        let routes: Vec<String> = self.0.iter().map(describe).collect();
        routes.join(", ").fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn routes(texts: &[impl AsRef<str>]) -> Routes {
        let route = |text: &str| {
            parse(text).map(|(filter, fields)| Route {
                filter,
                group: None,
                fields,
                stream: text.to_owned(),
                is_opaque: false,
            })
        };
        let mut routes: Vec<Route> = texts.iter().map(|text| route(text.as_ref()).unwrap()).collect();
        routes.sort_by(|a, b| a.filter.cmp(&b.filter));
        Routes(routes)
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

    proptest! {
        #[test]
        fn a_routed_topic_matches_exactly_one_subscription(texts in prop::collection::vec("[ab+](/[ab+]){0,2}(/#)?", 1..5), topic in "[ab](/[ab]){0,3}") {
            let routes = routes(&texts);
            let matching = routes.subscriptions().iter().filter(|it| parse(it).unwrap().0.matches(&topic)).count();
            prop_assert!(matching <= 1 && (matching == 1 || routes.find(&topic).is_none()));
        }
    }
}
