//! Matches an event's members to the declared columns, and writes the rest as `_extra`.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use crate::model::json::scan::{self, JsonType, Value};

const MAX_RECENT_KEYS: usize = 256;
const MAX_RECENT_KEY_BYTES: usize = 128;

/// A member of an object, or an item of an array with its index as the key.
pub struct Member<'a> {
    key: Cow<'a, str>,
    /// The key as it was written, with its quotes.
    raw_key: &'a str,
    value: Value<'a>,
}

impl<'a> Member<'a> {
    #[inline]
    pub fn new(key: Value<'a>, value: Value<'a>) -> Self {
        Self { key: key.text(), raw_key: key.raw, value }
    }

    fn array_item(index: usize, value: Value<'a>) -> Self {
        Self { key: index.to_string().into(), raw_key: "", value }
    }

    /// Appends a comma and this member as JSON.
    fn append_to(&self, extra: &mut String) {
        extra.extend([",", self.raw_key, ":"]);
        self.value.write(extra);
    }
}

/// The keys that columns read at one level of an event.
#[derive(Default)]
pub struct Fields {
    fields: Vec<Field>,
    /// Each field's index, by its key as the config writes it.
    by_exact_key: HashMap<String, usize>,
    /// Each field's index, by its [`loose_key`].
    by_loose_key: HashMap<String, usize>,
    /// The keys of the last event, in order. Devices repeat their order, so this saves nearly every look-up.
    recent_keys: Vec<RecentKey>,
    /// For each field, the index of the member that supplies it. It is kept to save an allocation for each event.
    member_of_field: Vec<Option<usize>>,
}

/// One key that the config names.
#[derive(Default)]
struct Field {
    /// The indices of the columns that read this key's value.
    columns: Vec<usize>,
    /// The keys that columns read inside this key's value.
    nested: Option<Fields>,
}

struct RecentKey {
    key: String,
    found: KeyMatch,
}

/// Which field an event's key names, by the field's index.
#[derive(Clone, Copy, PartialEq)]
enum KeyMatch {
    Exact(usize),
    /// The key differs from the field's only in case, or in white space at its ends.
    Loose(usize),
    Undeclared,
}

fn loose_key(key: &str) -> String {
    key.trim().to_lowercase()
}

impl Fields {
    /// Records that a column reads `path`. The path `a.b` is found both as a key with a dot and as `b` inside `a`.
    pub fn add(&mut self, path: &str, column_index: usize) {
        self.find_or_add_field(path).columns.push(column_index);
        if let Some((outer, inner)) = path.split_once('.') {
            let nested = self.find_or_add_field(outer).nested.get_or_insert_default();
            nested.add(inner, column_index);
        }
    }

    fn find_or_add_field(&mut self, key: &str) -> &mut Field {
        if let Some(&index) = self.by_exact_key.get(key) {
            return &mut self.fields[index];
        }
        let index = self.fields.len();
        self.fields.push(Field::default());
        self.by_exact_key.insert(key.to_owned(), index);
        self.by_loose_key.entry(loose_key(key)).or_insert(index);
        &mut self.fields[index]
    }

    /// Whether any column reads this key, or something inside its value.
    pub fn reads(&self, key: &str) -> bool {
        self.by_loose_key.contains_key(&loose_key(key))
    }

    /// Fills `values`, which has an entry for each column, from an object's members.
    ///
    /// If `extra` is given, the members that no column took are appended to it, each after a comma.
    pub fn bind<'a>(
        &mut self,
        members: &[Member<'a>],
        values: &mut [Option<Value<'a>>],
        mut extra: Option<&mut String>,
    ) {
        let mut member_of_field = std::mem::take(&mut self.member_of_field);
        let taken_count = self.choose_members(members, &mut member_of_field);
        for (field, member_index) in self.fields.iter_mut().zip(&member_of_field) {
            let Some(member_index) = *member_index else { continue };
            let member = &members[member_index];
            for &column_index in &field.columns {
                values[column_index] = Some(member.value);
            }
            if let Some(nested) = &mut field.nested {
                // If a column took the whole value, then no part of the value is extra.
                let nested_extra = if field.columns.is_empty() { extra.as_deref_mut() } else { None };
                nested.bind_inside(member, values, nested_extra);
            }
        }
        if let Some(extra) = extra
            && taken_count < members.len()
        {
            append_untaken_members(members, &member_of_field, extra);
        }
        self.member_of_field = member_of_field;
    }

    /// Chooses the member that supplies each field, and returns how many were chosen. An exact key beats a loose one,
    /// and otherwise the last member wins.
    #[inline]
    fn choose_members(&mut self, members: &[Member<'_>], member_of_field: &mut Vec<Option<usize>>) -> usize {
        member_of_field.clear();
        member_of_field.resize(self.fields.len(), None);
        let mut taken_count = 0;
        for (member_index, member) in members.iter().enumerate() {
            let field_index = match self.match_key(member_index, &member.key) {
                KeyMatch::Exact(field_index) => field_index,
                KeyMatch::Loose(field_index) => {
                    if let Some(earlier) = member_of_field[field_index]
                        && self.by_exact_key.contains_key(&*members[earlier].key)
                    {
                        continue;
                    }
                    field_index
                }
                KeyMatch::Undeclared => continue,
            };
            let replaced = member_of_field[field_index].replace(member_index);
            taken_count += usize::from(replaced.is_none());
        }
        taken_count
    }

    #[inline]
    fn match_key(&mut self, member_index: usize, key: &str) -> KeyMatch {
        if let Some(recent) = self.recent_keys.get(member_index)
            && recent.key == key
        {
            return recent.found;
        }
        let found = if let Some(&field_index) = self.by_exact_key.get(key) {
            KeyMatch::Exact(field_index)
        } else if let Some(&field_index) = self.by_loose_key.get(&loose_key(key)) {
            KeyMatch::Loose(field_index)
        } else {
            KeyMatch::Undeclared
        };
        let leaves_no_gap = member_index <= self.recent_keys.len();
        if leaves_no_gap && member_index < MAX_RECENT_KEYS && key.len() <= MAX_RECENT_KEY_BYTES {
            self.recent_keys.truncate(member_index);
            self.recent_keys.push(RecentKey { key: key.to_owned(), found });
        }
        found
    }

    /// Does what [`Self::bind`] does, for the members or items inside the value of `outer`.
    fn bind_inside<'a>(&mut self, outer: &Member<'a>, values: &mut [Option<Value<'a>>], extra: Option<&mut String>) {
        let mut members = Vec::new();
        _ = scan::parse(outer.value.raw, |key, value| {
            let is_item = outer.value.kind == JsonType::Array;
            let member = if is_item { Member::array_item(members.len(), value) } else { Member::new(key, value) };
            members.push(member);
        });
        match extra {
            Some(extra) if outer.value.kind == JsonType::Object => {
                let mut untaken = String::new();
                self.bind(&members, values, Some(&mut untaken));
                if let Some(untaken) = untaken.strip_prefix(',') {
                    extra.extend([",", outer.raw_key, ":{", untaken, "}"]);
                }
            }
            // Any other value stays whole. In an array, leaving items out would renumber the others.
            Some(extra) if outer.value.kind != JsonType::Null => {
                self.bind(&members, values, None);
                outer.append_to(extra);
            }
            _ => self.bind(&members, values, None),
        }
    }
}

/// Appends the members that no field took to `extra`. Of a key that is given twice only the last counts, here too.
fn append_untaken_members(members: &[Member<'_>], member_of_field: &[Option<usize>], extra: &mut String) {
    let taken_indices = member_of_field.iter().flatten();
    if members.len() <= u32::BITS as usize {
        // Most events have few members, and for those nothing is allocated.
        let mut taken_bits = 0_u32;
        for index in taken_indices {
            taken_bits |= 1 << index;
        }
        for (index, member) in members.iter().enumerate() {
            let is_taken = taken_bits >> index & 1 == 1;
            if !is_taken && members[index + 1..].iter().all(|later| later.key != member.key) {
                member.append_to(extra);
            }
        }
    } else {
        let mut seen_keys: HashSet<&str> = taken_indices.map(|index| &*members[*index].key).collect();
        let mut untaken_last_first = Vec::new();
        for member in members.iter().rev() {
            if seen_keys.insert(&member.key) {
                untaken_last_first.push(member);
            }
        }
        for member in untaken_last_first.into_iter().rev() {
            member.append_to(extra);
        }
    }
}
