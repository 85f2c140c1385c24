//! `edgehost init`

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::print;
use crate::config::ConfigError;
use crate::model::text::{shell_quote, suggestion};

const EXAMPLES: [(&str, &str); 6] = [
    ("starter", include_str!("../../../configs/starter.toml")),
    ("city", include_str!("../../../configs/city.toml")),
    ("opensky", include_str!("../../../configs/opensky.toml")),
    ("temperature", include_str!("../../../configs/temperature.toml")),
    ("traffic", include_str!("../../../configs/traffic.toml")),
    ("taxi", include_str!("../../../configs/taxi.toml")),
];
/// Written beside a config that names them.
const NAMED_FILES: [(&str, &str); 1] =
    [("models/city-pm25.json", include_str!("../../../configs/models/city-pm25.json"))];

#[derive(clap::Args)]
pub struct Args {
    /// Where to write edgehost.toml
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// starter, city, opensky, temperature, traffic or taxi
    #[arg(long, value_name = "NAME", default_value = "starter")]
    example: String,
}

/// Writes a file and its folders, but never over one that exists.
pub fn write_new(path: &Path, content: &str) -> Result<()> {
    let created = path.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| std::fs::File::create_new(path));
    match created.and_then(|mut file| file.write_all(content.as_bytes())) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && path.exists() => {
            Err(ConfigError(format!("{} already exists, and was left as it is", path.display())).into())
        }
        other => other.with_context(|| format!("cannot write {}", path.display())),
    }
}

pub fn run(args: &Args) -> Result<()> {
    let unknown = || {
        ConfigError(format!(
            "unknown example {:?}; {}",
            args.example,
            suggestion(&args.example, EXAMPLES.map(|(name, _)| name))
        ))
    };
    let (name, text) = EXAMPLES.iter().find(|(name, _)| *name == args.example).ok_or_else(unknown)?;
    let path = args.dir.join("edgehost.toml");
    // In the repository the configs have a folder of their own, with the data beside it.
    write_new(
        &path,
        &text.replace(&format!("../data/{name}"), "data").replace(&format!("configs/{name}.toml"), "edgehost.toml"),
    )?;
    for (file, content) in NAMED_FILES.iter().filter(|(file, _)| text.contains(file) && !args.dir.join(file).exists()) {
        write_new(&args.dir.join(file), content)?;
    }
    let config = shell_quote(&path.to_string_lossy());
    Ok(print::line(format_args!("Wrote {}. Try it:\n\n  edgehost --config {config} --simulate", path.display()))?)
}
