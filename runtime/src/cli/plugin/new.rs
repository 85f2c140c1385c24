//! `edgehost plugin new`. The SDK is copied into the crate, which so needs nothing but crates.io.

use std::path::PathBuf;

use anyhow::Result;

use crate::cli::init::write_new;
use crate::cli::print;
use crate::config::ConfigError;
use crate::model::table::is_plain_name;
use crate::support::text::shell_quote;

/// The template crate's own name, which stands for the new one.
const PLACEHOLDER: &str = "my_plugin";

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
    let name = std::path::absolute(dir)?
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase()
        .replace(['-', ' ', '.'], "_");
    if !is_plain_name(&name)
        || name.starts_with(|first: char| first.is_ascii_digit())
        || ["std", "core", "test", "serde", "edgehost_sdk"].contains(&&*name)
    {
        return Err(ConfigError(format!(
            "{name:?} cannot name a crate; name the folder with letters, digits and _, starting with a letter"
        ))
        .into());
    }
    if std::fs::read_dir(dir)
        .is_ok_and(|mut entries| entries.any(|entry| entry.is_ok_and(|it| it.file_name() != ".git")))
    {
        return Err(ConfigError(format!("{} is not empty, and was left as it is", dir.display())).into());
    }
    for (path, text) in TEMPLATE.iter().chain(&[("Cargo.toml", MANIFEST), (".gitignore", "/target\n/data\n")]) {
        write_new(&dir.join(path), &text.replace(PLACEHOLDER, &name))?;
    }
    SDK.iter().try_for_each(|(path, text)| write_new(&dir.join("edgehost").join(path), text))?;
    print::line(format_args!(
        "Wrote the plugin {name}; its logic is in src/lib.rs. Next:\n\n  cd {}\n  cargo test\n  rustup target add wasm32-wasip2\n  \
         cargo build --release --target wasm32-wasip2\n  \
         edgehost plugin test target/wasm32-wasip2/release/{name}.wasm --with limit_kmh=100 --input sample.ndjson\n  \
         edgehost --config edgehost.toml --simulate",
        shell_quote(&dir.to_string_lossy()),
    ))?;
    Ok(())
}
