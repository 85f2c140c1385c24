//! `edgehost completions` and `edgehost man`, both made from the definition of the command line.

use std::io::{Result, Write, stdout};

use clap::{Arg, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::Cli;

/// One item of a list in the manual page.
struct Definition {
    term: &'static str,
    meaning: &'static str,
}

const ENVIRONMENT: &[Definition] = &[
    Definition { term: "EDGEHOST_LOG_FORMAT", meaning: "As --log-format." },
    Definition { term: "EDGEHOST_LOG", meaning: "The least level that is logged: error, warn or info." },
    Definition { term: "EDGEHOST_CACHE_DIR", meaning: "Where compiled plugins are kept, in place of the data_dir." },
    Definition { term: "AWS_*", meaning: "Credentials, region and endpoint of a lake on S3." },
];
const SIGNALS: &[Definition] = &[
    Definition {
        term: "SIGTERM, SIGINT",
        meaning: "Stop the intake, deliver what can be delivered in 9 s, and exit with 0.",
    },
    Definition { term: "SIGHUP", meaning: "Reload the streams, the windows and their plugins." },
];

pub fn completions(shell: Shell) -> Result<()> {
    // The generator panics if it cannot write, so it is not given stdout.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "edgehost", &mut script);
    stdout().write_all(&script)
}

pub fn man() -> Result<()> {
    let mut root = Cli::command();
    root.build();
    let out = &mut stdout().lock();

    let man = Man::new(root.clone());
    man.render_title(out)?;
    man.render_name_section(out)?;
    man.render_synopsis_section(out)?;
    man.render_description_section(out)?;
    man.render_options_section(out)?;

    let mut own_sections = Roff::new();
    own_sections.control("SH", ["COMMANDS"]);
    add_commands(&mut own_sections, &root);
    add_list_section(&mut own_sections, "ENVIRONMENT", ENVIRONMENT);
    add_list_section(&mut own_sections, "SIGNALS", SIGNALS);
    own_sections.to_writer(out)
}

/// Adds a subsection for each command under `parent`.
///
/// One page holds every command, so that it refers to no page that is not installed.
fn add_commands(page: &mut Roff, parent: &Command) {
    for command in parent.get_subcommands().filter(|command| command.get_name() != "help") {
        if command.has_subcommands() {
            add_commands(page, command);
            continue;
        }
        page.control("SS", [usage_line(command).as_str()]);
        page.text([roman(command.get_about().map(ToString::to_string).unwrap_or_default())]);
        for arg in command.get_arguments().filter(|arg| !arg.is_global_set() && arg.get_id() != "help") {
            add_item(page, &arg.to_string(), &describe_argument(arg));
        }
    }
}

/// The first line of a command's usage. It is cut out of clap's text, as clap offers no usage without its title.
fn usage_line(command: &Command) -> String {
    let usage = command.clone().render_usage().to_string();
    usage.trim_start_matches("Usage: ").lines().next().unwrap_or_default().to_owned()
}

/// An argument's help, followed by its possible values and its default.
fn describe_argument(arg: &Arg) -> String {
    let mut sentences = Vec::new();
    if let Some(help) = arg.get_help() {
        sentences.push(help.to_string());
    }
    if arg.get_action().takes_values() {
        let values: Vec<_> = arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
        if !values.is_empty() {
            sentences.push(format!("One of: {}", values.join(", ")));
        }
        if let Some(default) = arg.get_default_values().first() {
            sentences.push(format!("Default: {}", default.to_string_lossy()));
        }
    }
    sentences.join(". ")
}

fn add_list_section(page: &mut Roff, title: &str, definitions: &[Definition]) {
    page.control("SH", [title]);
    for definition in definitions {
        add_item(page, definition.term, definition.meaning);
    }
}

fn add_item(page: &mut Roff, term: &str, meaning: &str) {
    page.control("TP", []).text([bold(term)]).text([roman(meaning)]);
}
