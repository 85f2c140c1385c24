//! `edgehost init`

mod guess;
mod names;
mod proposal;
mod sample;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::print;
use crate::config::ConfigError;
use crate::gateway::config_schema;
use crate::model::table::is_plain_name;
use crate::support::text::{shell_quote, suggestion};

const EXAMPLES: [(&str, &str); 6] = [
    ("starter", include_str!("../../../../configs/starter.toml")),
    ("city", include_str!("../../../../configs/city.toml")),
    ("opensky", include_str!("../../../../configs/opensky.toml")),
    ("temperature", include_str!("../../../../configs/temperature.toml")),
    ("traffic", include_str!("../../../../configs/traffic.toml")),
    ("taxi", include_str!("../../../../configs/taxi.toml")),
];
/// Written beside a config that names them.
const NAMED_FILES: [(&str, &str); 1] =
    [("models/city-pm25.json", include_str!("../../../../configs/models/city-pm25.json"))];

const SCHEMA_FILE: &str = "edgehost.schema.json";

#[derive(clap::Args)]
pub struct Args {
    /// Where to write edgehost.toml
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// starter, city, opensky, temperature, traffic or taxi
    #[arg(long, value_name = "NAME", default_value = "starter")]
    example: String,
    /// Propose columns, types and the time field from a file of your events: JSON, NDJSON, CSV or Parquet
    #[arg(long, value_name = "SAMPLE", conflicts_with = "example")]
    from: Option<PathBuf>,
    /// The name of the sample's stream; by default, that of the file
    #[arg(long, value_name = "NAME", requires = "from")]
    stream: Option<String>,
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

/// Writes the config, the files that it names, and the schema by which an editor checks it.
fn write_config(dir: &Path, text: &str) -> Result<PathBuf> {
    let (path, text) = (dir.join("edgehost.toml"), format!("#:schema ./{SCHEMA_FILE}\n{text}"));
    write_new(&path, &text)?;
    let schema = config_schema();
    let files = NAMED_FILES.into_iter().chain([(SCHEMA_FILE, schema.as_str())]);
    for (file, content) in files.filter(|(file, _)| text.contains(file) && !dir.join(file).exists()) {
        write_new(&dir.join(file), content)?;
    }
    Ok(path)
}

fn from_example(dir: &Path, example: &str) -> Result<()> {
    let unknown =
        || ConfigError(format!("unknown example {example:?}; {}", suggestion(example, EXAMPLES.map(|(name, _)| name))));
    let (name, text) = EXAMPLES.iter().find(|(name, _)| *name == example).ok_or_else(unknown)?;
    // In the repository the configs have a folder of their own, with the data beside it.
    let text =
        text.replace(&format!("../data/{name}"), "data").replace(&format!("configs/{name}.toml"), "edgehost.toml");
    let path = write_config(dir, &text)?;
    let config = shell_quote(&path.to_string_lossy());
    Ok(print::line(format_args!("Wrote {}. Try it:\n\n  edgehost --config {config} --simulate", path.display()))?)
}

fn from_sample(dir: &Path, sample: &Path, stream: Option<&str>) -> Result<()> {
    let of_file = || {
        let words = names::words(&sample.file_prefix().unwrap_or_default().to_string_lossy());
        Some(words.join("_")).filter(|name| is_plain_name(name)).unwrap_or("events".into())
    };
    let stream = stream.map_or_else(of_file, str::to_owned);
    if !is_plain_name(&stream) {
        return Err(ConfigError(
            "--stream takes up to 100 letters, digits, _ and -, starting with a letter or digit".into(),
        )
        .into());
    }
    let proposal =
        proposal::of(sample, &stream).with_context(|| format!("cannot use {} as a sample", sample.display()))?;
    let path = write_config(dir, &proposal.config)?;
    print::line(format_args!("Wrote {}, with the stream {stream}:\n", path.display()))?;
    print::table("  ", proposal.columns)?;
    let [config, sample] = [&path, sample].map(|path| shell_quote(&path.to_string_lossy()));
    Ok(print::line(format_args!(
        "\n{}\nTry it:\n\n  edgehost load --config {config} {stream} {sample}\n  edgehost show --config {config} silver/{stream}",
        proposal.notes.join("\n")
    ))?)
}

pub fn run(args: &Args) -> Result<()> {
    match &args.from {
        Some(sample) => from_sample(&args.dir, sample, args.stream.as_deref()),
        None => from_example(&args.dir, &args.example),
    }
}
