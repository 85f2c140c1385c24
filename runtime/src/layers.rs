//! Tests that the modules keep to their layers. ARCHITECTURE.md explains the layers.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. A module may import only from the rows below its own.
const LAYERS: [&[&str]; 11] = [
    // These exist only for tests, and no product code may use them.
    &["layers", "properties", "simulation"],
    &["cli"],
    &["console"],
    &["gateway"],
    &["sources", "pipeline", "lake", "sinks"],
    &["outbox"],
    &["journal", "plugin", "formats"],
    &["decode", "clients"],
    &["config"],
    &["model"],
    &["support"],
];

fn row_of(module: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&module))
}

/// The words, braces and commas of some code, without its comments. `::` is a token too.
fn tokens(code: &str) -> Vec<&str> {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = Vec::new();
    for line in code.lines().filter(|line| !line.trim_start().starts_with("//")) {
        let mut rest = line.trim_start();
        while let Some(first) = rest.chars().next() {
            let length = if is_in_word(first) {
                rest.find(|c| !is_in_word(c)).unwrap_or(rest.len())
            } else if rest.starts_with("::") {
                2
            } else {
                first.len_utf8()
            };
            tokens.push(&rest[..length]);
            rest = rest[length..].trim_start();
        }
    }
    tokens
}

/// The first name of each path in `tokens`, which begin with one path or with a group in braces.
fn first_names<'a>(tokens: &[&'a str]) -> Vec<&'a str> {
    if tokens[0] != "{" {
        return vec![tokens[0]];
    }
    let mut names = Vec::new();
    let mut depth = 0;
    for pair in tokens.windows(2) {
        match pair[0] {
            "{" => depth += 1,
            "}" => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            break;
        }
        if depth == 1 && ["{", ","].contains(&pair[0]) && pair[1] != "}" {
            names.push(pair[1]);
        }
    }
    names
}

/// What some code reaches through the crate's root, by `crate::` or by enough `super::`.
///
/// `depth` is how many modules deep the file lies.
fn reached_from_root(code: &str, depth: usize) -> BTreeSet<&str> {
    let tokens = tokens(code);
    let mut reached = BTreeSet::new();
    for start in 0..tokens.len() {
        let path = &tokens[start..];
        let supers = path.chunks(2).take_while(|pair| *pair == ["super", "::"]).count();
        if path.starts_with(&["crate", "::"]) {
            reached.extend(first_names(&path[2..]));
        } else if supers >= depth {
            // In an inline module, such as `mod tests`, these may lead to the file's own items instead.
            reached.extend(first_names(&path[2 * supers..]).into_iter().filter(|name| row_of(name).is_some()));
        }
    }
    reached
}

/// What is wrong with the imports of a file. `file` is its path under `src/`.
fn violations(file: &Path, code: &str) -> Vec<String> {
    let without_extension = file.with_extension("");
    let modules: Vec<&str> =
        without_extension.iter().filter_map(|part| part.to_str()).filter(|part| *part != "mod").collect();
    let own = modules[0];
    let Some(own_row) = row_of(own) else { return vec![format!("{own} is in no layer; add it to LAYERS")] };
    let is_allowed = |other: &&str| *other == own || row_of(other).is_some_and(|row| row > own_row);
    let forbidden = reached_from_root(code, modules.len()).into_iter().filter(|other| !is_allowed(other));
    forbidden.map(|other| format!("{} imports {other}, which is not below {own}", file.display())).collect()
}

fn rust_files(dir: &Path) -> Vec<PathBuf> {
    let pattern = format!("{}/**/*.rs", glob::Pattern::escape(dir.to_str().unwrap()));
    glob::glob(&pattern).unwrap().map(Result::unwrap).collect()
}

#[test]
fn no_import_goes_up_or_sideways() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut found = Vec::new();
    let mut modules = BTreeSet::new();
    for path in rust_files(&src) {
        let file = path.strip_prefix(&src).unwrap();
        // The roots stand above all layers, and this file holds bad imports as examples.
        if ["lib.rs", "main.rs", "layers.rs"].map(Path::new).contains(&file) {
            continue;
        }
        modules.extend(file.iter().next().map(ToOwned::to_owned));
        found.extend(violations(file, &fs::read_to_string(&path).unwrap()));
    }
    assert!(found.is_empty(), "{}", found.join("\n"));
    assert_eq!(modules.len() + 1, LAYERS.concat().len(), "LAYERS names a module that does not exist");
}

#[test]
fn each_way_to_write_a_bad_import_is_found() {
    for (code, other) in [
        ("use crate::gateway::Config;", "gateway"),
        ("use crate::pipeline::Flow;", "pipeline"),
        ("use crate::{model::{a, b}, lake};", "lake"),
        ("use crate::{\n    model::a,\n    sources::b,\n};", "sources"),
        ("fn f() { crate::cli::run(); }", "cli"),
        ("use super::super::console;", "console"),
        ("#[cfg(test)]\nuse crate::simulation::disk;", "simulation"),
        ("use crate::*;", "*"),
    ] {
        let expected = format!("sinks/row.rs imports {other}, which is not below sinks");
        assert_eq!(violations(Path::new("sinks/row.rs"), code), [expected]);
    }
    assert_eq!(violations(Path::new("new/mod.rs"), ""), ["new is in no layer; add it to LAYERS"]);
}

#[test]
fn imports_from_below_and_from_the_same_module_pass() {
    let code = "/// See [`crate::gateway`].\nuse crate::{outbox::Rows, sinks::row};\nuse super::feed;";
    assert_eq!(violations(Path::new("sinks/row.rs"), code), [""; 0]);
}
