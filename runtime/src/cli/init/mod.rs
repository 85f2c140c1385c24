//! `edgehost init`: writes a config, from a built-in example or from a sample of the user's events.
//!
//! For a sample, [`sample`] finds the fields, [`names`] names their columns, [`guess`] picks their types, and
//! [`proposal`] writes the config and tries it out.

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
use crate::support::clock::Clock;
use crate::support::text::{shell_quote, suggestion};

/// A config from the repository's `configs/`.
struct Example {
    name: &'static str,
    text: &'static str,
}

const EXAMPLES: [Example; 6] = [
    Example { name: "starter", text: include_str!("../../../../configs/starter.toml") },
    Example { name: "city", text: include_str!("../../../../configs/city.toml") },
    Example { name: "opensky", text: include_str!("../../../../configs/opensky.toml") },
    Example { name: "temperature", text: include_str!("../../../../configs/temperature.toml") },
    Example { name: "traffic", text: include_str!("../../../../configs/traffic.toml") },
    Example { name: "taxi", text: include_str!("../../../../configs/taxi.toml") },
];

/// The model that an example's plugin reads. It is written beside a config that names it.
const MODEL_FILE: &str = "models/city-pm25.json";
const MODEL: &str = include_str!("../../../../configs/models/city-pm25.json");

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

pub fn run(args: &Args, clock: &Clock) -> Result<()> {
    match &args.from {
        Some(sample) => from_sample(&args.dir, sample, args.stream.as_deref(), clock),
        None => from_example(&args.dir, &args.example),
    }
}

fn from_example(dir: &Path, name: &str) -> Result<()> {
    let Some(example) = EXAMPLES.iter().find(|example| example.name == name) else {
        let hint = suggestion(name, EXAMPLES.map(|example| example.name));
        return Err(ConfigError::new(format!("unknown example {name:?}; {hint}")).into());
    };
    // In the repository the configs have a folder of their own, with the data beside it.
    let text = example.text.replace(&format!("../data/{name}"), "data");
    let text = text.replace(&format!("configs/{name}.toml"), "edgehost.toml");
    let path = write_config(dir, &text)?;
    let config = shell_quote(&path.to_string_lossy());
    Ok(print::line(format_args!("Wrote {}. Try it:\n\n  edgehost --config {config} --simulate", path.display()))?)
}

fn from_sample(dir: &Path, sample: &Path, stream: Option<&str>, clock: &Clock) -> Result<()> {
    let stream = match stream {
        Some(name) => name.to_owned(),
        None => stream_named_after(sample),
    };
    if !is_plain_name(&stream) {
        let why = "--stream takes up to 100 letters, digits, _ and -, starting with a letter or digit";
        return Err(ConfigError::new(why).into());
    }
    let proposal = proposal::propose(sample, &stream, clock)
        .with_context(|| format!("cannot use {} as a sample", sample.display()))?;
    let path = write_config(dir, &proposal.config)?;

    print::line(format_args!("Wrote {}, with the stream {stream}:\n", path.display()))?;
    let rows = proposal.columns.into_iter().map(|column| [column.name, column.kind.to_string(), column.remarks]);
    print::table("  ", rows)?;
    let config = shell_quote(&path.to_string_lossy());
    let sample = shell_quote(&sample.to_string_lossy());
    Ok(print::line(format_args!(
        "\n{}\nTry it:\n\n  edgehost load --config {config} {stream} {sample}\n  edgehost show --config {config} silver/{stream}",
        proposal.notes.join("\n")
    ))?)
}

/// A stream's name from the name of a file, or `events` if that gives no valid one.
fn stream_named_after(file: &Path) -> String {
    let name = names::words(&file.file_prefix().unwrap_or_default().to_string_lossy()).join("_");
    if is_plain_name(&name) { name } else { "events".into() }
}

/// Writes the config, the files that it names, and the schema by which an editor checks it. Returns the config's path.
fn write_config(dir: &Path, text: &str) -> Result<PathBuf> {
    let path = dir.join("edgehost.toml");
    write_new(&path, &format!("#:schema ./{SCHEMA_FILE}\n{text}"))?;
    if text.contains(MODEL_FILE) {
        write_unless_present(&dir.join(MODEL_FILE), MODEL)?;
    }
    write_unless_present(&dir.join(SCHEMA_FILE), &config_schema())?;
    Ok(path)
}

fn write_unless_present(path: &Path, content: &str) -> Result<()> {
    if path.exists() { Ok(()) } else { write_new(path, content) }
}

/// Writes a file, and makes its folders. It is an error if the file exists.
pub fn write_new(path: &Path, content: &str) -> Result<()> {
    match create_and_write(path, content) {
        // The same kind of error comes when a file is in the way of one of the folders.
        Err(error) if error.kind() == ErrorKind::AlreadyExists && path.exists() => {
            Err(ConfigError::new(format!("{} already exists, and was left as it is", path.display())).into())
        }
        other => other.with_context(|| format!("cannot write {}", path.display())),
    }
}

fn create_and_write(path: &Path, content: &str) -> std::io::Result<()> {
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder)?;
    }
    std::fs::File::create_new(path)?.write_all(content.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_named_after_its_sample() {
        assert_eq!(stream_named_after(Path::new("in/Air Quality.csv.gz")), "air_quality");
        assert_eq!(stream_named_after(Path::new("größe.json")), "events");
    }

    #[test]
    fn a_file_that_exists_is_left_as_it_is() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("new/edgehost.toml");
        write_new(&path, "first").unwrap();
        assert!(write_new(&path, "second").unwrap_err().is::<ConfigError>());
        assert_eq!(std::fs::read_to_string(&path).unwrap(), "first");
    }
}
