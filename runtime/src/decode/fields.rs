//! Matches an event's members to the declared columns, and writes the rest as `_extra`.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use crate::model::json::scan::{self, Type, Value};

/// A member of an object, or an item of an array under its index.
pub struct Member<'a> {
    pub key: Cow<'a, str>,
    /// The key as JSON, quotes and all.
    pub raw_key: &'a str,
    pub value: Value<'a>,
}

impl<'a> Member<'a> {
    #[inline]
    pub fn new(key: Value<'a>, value: Value<'a>) -> Self {
        Self { key: key.text(), raw_key: key.raw, value }
    }
}

/// The keys that columns read at one level of an event.
#[derive(Default)]
pub struct Fields {
    fields: Vec<Field>,
    exact: HashMap<String, usize>,
    /// By trimmed, lower-case key.
    loose: HashMap<String, usize>,
    /// The key at each place in the last event, and its match. Devices repeat their order, so this
    /// saves nearly every look-up.
    recent: Vec<(String, Match)>,
    /// For each field, the member that supplies it. Kept to save an allocation for each event.
    chosen: Vec<Option<usize>>,
}

#[derive(Default)]
struct Field {
    columns: Vec<usize>,
    nested: Option<Fields>,
}

#[derive(Clone, Copy, PartialEq)]
enum Match {
    Exact(usize),
    Loose(usize),
    Undeclared,
}

fn loosen(key: &str) -> String {
    key.trim().to_lowercase()
}

impl Fields {
    /// `a.b` is found both as a key with a dot and as `b` inside `a`.
    pub fn add(&mut self, path: &str, column: usize) {
        self.field(path).columns.push(column);
        if let Some((outer, inner)) = path.split_once('.') {
            self.field(outer).nested.get_or_insert_default().add(inner, column);
        }
    }

    fn field(&mut self, key: &str) -> &mut Field {
        let at = *self.exact.entry(key.to_owned()).or_insert(self.fields.len());
        self.loose.entry(loosen(key)).or_insert(at);
        self.fields.resize_with(self.fields.len().max(at + 1), Field::default);
        &mut self.fields[at]
    }

    pub fn reads(&self, key: &str) -> bool {
        self.loose.contains_key(&loosen(key))
    }

    #[inline]
    fn find(&mut self, place: usize, key: &str) -> Match {
        if let Some((_, found)) = self.recent.get(place).filter(|(recent, _)| recent == key) {
            return *found;
        }
        let exact = self.exact.get(key).copied().map(Match::Exact);
        let found =
            exact.or_else(|| self.loose.get(&loosen(key)).copied().map(Match::Loose)).unwrap_or(Match::Undeclared);
        if place <= self.recent.len() && place < 256 && key.len() <= 128 {
            self.recent.truncate(place);
            self.recent.push((key.to_owned(), found));
        }
        found
    }

    /// Fills `values`, by column. With `extra`, appends to it the members that no column took, each
    /// after a comma. An exact key beats a loose one, and otherwise the last wins.
    pub fn bind<'a>(
        &mut self,
        members: &[Member<'a>],
        values: &mut [Option<Value<'a>>],
        mut extra: Option<&mut String>,
    ) {
        let mut chosen = std::mem::take(&mut self.chosen);
        chosen.clear();
        chosen.resize(self.fields.len(), None);
        let mut taken = 0;
        for (place, member) in members.iter().enumerate() {
            let field = match self.find(place, &member.key) {
                Match::Exact(field) => field,
                Match::Loose(field)
                    if chosen[field].is_none_or(|earlier| !self.exact.contains_key(&*members[earlier].key)) =>
                {
                    field
                }
                _ => continue,
            };
            taken += usize::from(chosen[field].replace(place).is_none());
        }
        for (field, member) in
            self.fields.iter_mut().zip(&chosen).filter_map(|(field, place)| Some((field, &members[(*place)?])))
        {
            field.columns.iter().for_each(|column| values[*column] = Some(member.value));
            if let Some(nested) = &mut field.nested {
                nested.descend(member, values, extra.as_deref_mut().filter(|_| field.columns.is_empty()));
            }
        }
        if let Some(extra) = extra.filter(|_| taken < members.len()) {
            write_others(members, &chosen, extra);
        }
        self.chosen = chosen;
    }

    fn descend<'a>(&mut self, outer: &Member<'a>, values: &mut [Option<Value<'a>>], extra: Option<&mut String>) {
        let mut members = Vec::new();
        _ = scan::parse(outer.value.raw, |key, value| {
            members.push(match outer.value.kind {
                Type::Array => Member { key: members.len().to_string().into(), raw_key: "", value },
                _ => Member::new(key, value),
            });
        });
        let mut rest = String::new();
        self.bind(&members, values, (extra.is_some() && outer.value.kind == Type::Object).then_some(&mut rest));
        match (extra, outer.value.kind) {
            (Some(extra), Type::Object) if !rest.is_empty() => {
                extra.extend([",", outer.raw_key, ":{", &rest[1..], "}"])
            }
            (None, _) | (_, Type::Object | Type::Null) => {}
            // An array stays whole: leaving items out would renumber the others.
            (Some(extra), _) => write_member(outer, extra),
        }
    }
}

fn write_member(member: &Member<'_>, extra: &mut String) {
    extra.extend([",", member.raw_key, ":"]);
    member.value.write(extra);
}

/// Of a key that is given twice only the last counts, here too.
fn write_others(members: &[Member<'_>], chosen: &[Option<usize>], extra: &mut String) {
    const FEW: usize = 32;
    if members.len() <= FEW {
        let taken = chosen.iter().flatten().fold(0_u32, |taken, place| taken | 1 << place);
        for (place, member) in members.iter().enumerate().filter(|(place, _)| taken >> place & 1 == 0) {
            if members[place + 1..].iter().all(|later| later.key != member.key) {
                write_member(member, extra);
            }
        }
    } else {
        let mut seen: HashSet<&str> = chosen.iter().flatten().map(|place| &*members[*place].key).collect();
        let last_first: Vec<&Member> = members.iter().rev().filter(|member| seen.insert(&member.key)).collect();
        last_first.into_iter().rev().for_each(|member| write_member(member, extra));
    }
}
