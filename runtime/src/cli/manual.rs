//! `edgehost completions` and `edgehost man`, both made from the definition of the command line.

use std::io::{Result, Write, stdout};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::Cli;

const ENVIRONMENT: [(&str, &str); 4] = [
    ("EDGEHOST_LOG_FORMAT", "As --log-format."),
    ("EDGEHOST_LOG", "The least level that is logged: error, warn or info."),
    ("EDGEHOST_CACHE_DIR", "Where compiled plugins are kept, in place of the data_dir."),
    ("AWS_*", "Credentials, region and endpoint of a lake on S3."),
];
const SIGNALS: [(&str, &str); 2] = [
    ("SIGTERM, SIGINT", "Stop the intake, deliver what can be delivered in 9 s, and exit with 0."),
    ("SIGHUP", "Reload the streams, the windows and their plugins."),
];

pub fn completions(shell: Shell) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "edgehost", &mut script);
    stdout().write_all(&script)
}

fn item(page: &mut Roff, term: &str, meaning: &str) {
    page.control("TP", []).text([bold(term)]).text([roman(meaning)]);
}

/// One page holds every command, so that none refers to a page that is not there.
fn add_commands(page: &mut Roff, parent: &Command) {
    for command in parent.get_subcommands().filter(|it| it.get_name() != "help") {
        if command.has_subcommands() {
            add_commands(page, command);
            continue;
        }
        let usage = command.clone().render_usage().to_string();
        page.control("SS", [usage.trim_start_matches("Usage: ").lines().next().unwrap_or_default()]);
        page.text([roman(command.get_about().map(ToString::to_string).unwrap_or_default())]);
        for arg in command.get_arguments().filter(|it| !it.is_global_set() && it.get_id() != "help") {
            let values: Vec<_> = arg.get_possible_values().iter().map(|it| it.get_name().to_owned()).collect();
            let notes = [
                arg.get_help().map(ToString::to_string),
                (!values.is_empty()).then(|| format!("One of: {}", values.join(", "))),
                arg.get_default_values().first().map(|it| format!("Default: {}", it.to_string_lossy())),
            ];
            let notes = notes.into_iter().take(if arg.get_action().takes_values() { 3 } else { 1 }).flatten();
            item(page, &arg.to_string(), &notes.collect::<Vec<_>>().join(". "));
        }
    }
}

pub fn man() -> Result<()> {
    let (mut root, mut rest, out) = (Cli::command(), Roff::new(), &mut stdout().lock());
    root.build();
    let man = Man::new(root.clone());
    for section in [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_description_section,
        Man::render_options_section,
    ] {
        section(&man, out)?;
    }
    add_commands(rest.control("SH", ["COMMANDS"]), &root);
    for (title, items) in [("ENVIRONMENT", &ENVIRONMENT[..]), ("SIGNALS", &SIGNALS)] {
        rest.control("SH", [title]);
        items.iter().for_each(|(term, meaning)| item(&mut rest, term, meaning));
    }
    rest.to_writer(out)
}
