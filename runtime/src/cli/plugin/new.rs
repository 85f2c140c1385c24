//! `edgehost plugin new`: writes the crate of a new plugin.
//!
//! The SDK is copied into the crate, so that building it needs nothing but crates.io.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::cli::init::write_new;
use crate::cli::print;
use crate::config::ConfigError;
use crate::model::table::is_plain_name;
use crate::support::text::shell_quote;

/// The template crate's own name. It is replaced with the new crate's name in every file.
const PLACEHOLDER: &str = "my_plugin";

/// A plugin with one of these names would clash with a crate that it depends on.
const RESERVED_NAMES: [&str; 5] = ["std", "core", "test", "serde", "edgehost_sdk"];

/// Embeds files from a folder under `plugins/`, each as its path within that folder and its text.
macro_rules! files {
    ($folder:literal: $($path:literal),+ $(,)?) => {
        &[$(($path, include_str!(concat!("../../../../plugins/", $folder, $path)))),+]
    };
}

const TEMPLATE: &[(&str, &str)] =
    files!("template/": "src/lib.rs", "sample.ndjson", "expected.ndjson", "edgehost.toml");
const SDK: &[(&str, &str)] = files!("":
    "sdk/Cargo.toml", "sdk/wit/plugin.wit", "sdk/src/lib.rs", "sdk/src/column.rs", "sdk/src/condition.rs", "sdk/src/decoder.rs",
    "sdk/src/row.rs", "sdk/src/settings.rs", "sdk/src/step.rs", "sdk/src/verdict.rs", "sdk-macros/Cargo.toml", "sdk-macros/src/lib.rs",
);
const MANIFEST: &str = r#"[package]
name = "my_plugin"
version = "0.1.0"
edition = "2024"
rust-version = "1.85"

[lib]
crate-type = ["cdylib"]

[dependencies]
edgehost-sdk = { path = "edgehost/sdk" }
serde = { version = "1", features = ["derive"] }

[profile.release]
codegen-units = 1
lto = true
strip = true

[workspace]
"#;

#[derive(clap::Args)]
pub struct Args {
    /// A new or empty folder; its name becomes the plugin's
    dir: PathBuf,
}

pub fn run(Args { dir }: &Args) -> Result<()> {
    let name = crate_name(dir)?;
    if has_files(dir) {
        return Err(ConfigError::new(format!("{} is not empty, and was left as it is", dir.display())).into());
    }
    for (path, text) in TEMPLATE {
        write_new(&dir.join(path), &text.replace(PLACEHOLDER, &name))?;
    }
    write_new(&dir.join("Cargo.toml"), &MANIFEST.replace(PLACEHOLDER, &name))?;
    write_new(&dir.join(".gitignore"), "/target\n/data\n")?;
    for (path, text) in SDK {
        write_new(&dir.join("edgehost").join(path), text)?;
    }
    print::line(format_args!(
        "Wrote the plugin {name}; its logic is in src/lib.rs. Next:\n\n  cd {}\n  cargo test\n  rustup target add wasm32-wasip2\n  \
         cargo build --release --target wasm32-wasip2\n  \
         edgehost plugin test target/wasm32-wasip2/release/{name}.wasm --with limit_kmh=100 --input sample.ndjson\n  \
         edgehost --config edgehost.toml --simulate",
        shell_quote(&dir.to_string_lossy()),
    ))?;
    Ok(())
}

/// The crate's name, made from the name of its folder.
fn crate_name(dir: &Path) -> Result<String> {
    let dir = std::path::absolute(dir)?;
    let folder_name = dir.file_name().unwrap_or_default().to_string_lossy();
    let name = folder_name.to_lowercase().replace(['-', ' ', '.'], "_");
    let starts_with_digit = name.starts_with(|first: char| first.is_ascii_digit());
    if !is_plain_name(&name) || starts_with_digit || RESERVED_NAMES.contains(&name.as_str()) {
        let why =
            format!("{name:?} cannot name a crate; name the folder with letters, digits and _, starting with a letter");
        return Err(ConfigError::new(why).into());
    }
    Ok(name)
}

/// Whether a folder exists and holds anything other than `.git`.
fn has_files(dir: &Path) -> bool {
    let Ok(entries) = std::fs::read_dir(dir) else { return false };
    entries.flatten().any(|entry| entry.file_name() != ".git")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_folder_names_the_crate() {
        assert_eq!(crate_name(Path::new("plugins/Speed-Check v1.2")).unwrap(), "speed_check_v1_2");
    }

    #[test]
    fn a_name_that_cargo_cannot_use_is_refused() {
        for dir in ["1st", "serde", "größe", "/"] {
            assert!(crate_name(Path::new(dir)).unwrap_err().is::<ConfigError>(), "{dir}");
        }
    }
}
