//! `tte completions` and `tte manual`, which describe the command line to shells and to man.

use std::path::Path;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use serde::Serialize;

use super::{Cli, Output};

const MORE: &str = "The configuration is /etc/tte/tte.toml: see tte.toml(5). The rest of the manual is in \
                    /usr/share/doc/tte, or else in /usr/local/share/doc/tte.";

#[derive(Serialize)]
struct Completions {
    script: String,
}

#[derive(Serialize)]
struct Manual {
    pages: Vec<String>,
}

pub(super) fn completions(shell: Shell, output: &mut Output) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tte", &mut script);
    // Tabs would be escaped on their way out, and all these shells take spaces.
    let script = String::from_utf8(script)?.replace('\t', "    ");
    output.print(&Completions { script }, |it| it.script.lines().map(String::from).collect())
}

pub(super) fn pages(directory: &Path, output: &mut Output) -> Result<()> {
    let mut tte = Cli::command().disable_help_subcommand(true);
    let more = format!("{}\n\n{MORE}", tte.get_after_help().cloned().unwrap_or_default());
    tte = tte.after_help(more);
    tte.build();
    let mut manual = Manual { pages: Vec::new() };
    write_pages(&tte, directory, &mut manual.pages)?;
    output.print(&manual, |manual| manual.pages.clone())
}

fn write_pages(command: &Command, directory: &Path, written: &mut Vec<String>) -> Result<()> {
    let page = Man::new(command.clone()).section("8").source(concat!("tte ", env!("CARGO_PKG_VERSION")));
    let path =
        page.generate_to(directory).with_context(|| format!("cannot write in {}", directory.display()))?;
    written.push(path.display().to_string());
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, directory, written))
}
