//! The command line. Each command has a file with its arguments and its output for people.

mod backups;
mod bgp;
mod billing;
mod check;
mod clean;
mod drain;
mod events;
mod evidence;
mod explain;
mod flows;
mod flowspec;
mod follow;
mod format;
mod init;
mod logging;
mod lsps;
mod manual;
mod orders;
mod output;
mod pce;
mod progress;
mod reload;
mod replay;
mod rules;
mod scenario;
mod spool;
mod status;
mod table;
mod top;
mod topology;
mod tune;

use std::env;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use logging::{LogFormat, LogLevel};
pub use output::Output;
use tte_core::config::DEFAULT_SOCKET;
use tte_core::control::LinkMode;
use tte_core::flow::FlowKey;

use crate::api::Client;
use crate::{config_file, daemon};

/// Tactical traffic engineering: moves traffic off a congested link, and back when it has room.
#[derive(Debug, Parser)]
#[command(
    name = "tte",
    version,
    after_help = "Exit status: 0 done, 2 bad usage or bad input, 1 anything else."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

/// Options that may stand before or after any command.
#[derive(Debug, Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    #[arg(long, global = true, value_name = "PATH")]
    #[arg(help = format!("The daemon's control socket [default: {DEFAULT_SOCKET}]"))]
    socket: Option<PathBuf>,
    /// Print one JSON object instead of tables
    #[arg(long, global = true)]
    json: bool,
    /// How much to log to standard error
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    log_level: LogLevel,
    /// The form of the log
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: LogFormat,
}

impl Global {
    fn client(&self) -> Client {
        Client::new(self.socket.clone().unwrap_or_else(|| DEFAULT_SOCKET.into()))
    }
}

/// The option of the commands that read a configuration.
#[derive(Debug, Args)]
pub struct ConfigOption {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = config_file::DEFAULT_PATH)]
    pub config: PathBuf,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Print a configuration for this machine that observes and moves nothing
    Init,
    /// Run the daemon in the foreground
    Run {
        #[command(flatten)]
        file: ConfigOption,
        /// Record all that the controller is told, for tte replay; the file must be new or empty
        #[arg(long, value_name = "FILE")]
        record: Option<PathBuf>,
    },
    /// Examine a configuration and this machine, and say what the daemon would do
    Check(ConfigOption),
    /// Show the daemon's links, backups and hooks
    Status,
    /// Watch links, flows and decisions on one screen
    Top,
    /// Say which route and path some traffic takes, and why it was or was not moved
    Explain {
        /// Such as 10.9.0.7, 2001:db8::/32 or label:16002
        #[arg(value_name = "ADDRESS|PREFIX|LABEL", value_parser = explain::parse)]
        flow: FlowKey,
    },
    /// Bring a link's traffic home at once, and keep it there
    Pause {
        /// Its interface [default: every link]
        link: Option<String>,
    },
    /// End a pause or a drain
    Resume {
        /// Its interface [default: every link]
        link: Option<String>,
    },
    /// Move a link's traffic onto its backups for maintenance, and stop using it as a backup
    Drain(drain::Options),
    /// List flows, backups, rules, LSPs, events, the topology, BGP sessions or bills
    #[command(subcommand)]
    Show(Show),
    /// Have the daemon read its configuration again; a bad file changes nothing
    Reload,
    /// Remove the rules and routes that a stopped daemon has left for its connections behind NAT
    Clean,
    /// Run a stateful PCE in the foreground, for routers that ask for their paths
    Pce(pce::Options),
    /// Show what tte would have done with past traffic
    Replay(replay::Options),
    /// Search for the settings that suit past traffic best
    Tune(replay::Options),
    /// Show the routers, links and shared ports that a capture of IS-IS describes
    Topology(topology::Options),
    /// Send traffic rules to other routers over BGP
    #[command(subcommand)]
    Flowspec(flowspec::Command),
    /// Print the script that completes tte's commands in a shell
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Write the manual pages of the commands into a directory
    #[command(hide = true)]
    Manual { directory: PathBuf },
}

#[derive(Debug, Subcommand)]
enum Show {
    /// List the flows that carry traffic or are diverted, largest first
    Flows(flows::Options),
    /// List the backup paths, and which flows have none and why
    Backups(backups::Options),
    /// List the traffic rules, with their hits and next changes
    Rules,
    /// List the PCEP sessions and LSPs, of the daemon or of tte pce
    Lsps(lsps::Options),
    /// List what the daemon did and why, oldest first
    Events(events::Options),
    /// Show the routers, links and shared ports learnt from IS-IS, OSPF or BGP-LS
    Topology(topology::Format),
    /// Show the BGP sessions, and the rules that they refuse
    Bgp,
    /// Show the percentile so far, and the free windows left, of each link with a commit
    Billing,
}

fn execute(command: Command, global: &Global, output: &mut Output) -> Result<()> {
    match command {
        Command::Run { file: ConfigOption { config }, record } => {
            daemon::run(&daemon::Options { config, socket: global.socket.clone(), record })
        }
        Command::Check(ConfigOption { config }) => {
            check::execute(&config, |config| daemon::check(config, global.socket.as_deref()), output)
        }
        Command::Init => init::execute(global.socket.as_deref(), output),
        Command::Clean => clean::execute(output),
        Command::Top => top::execute(global.client(), output),
        Command::Explain { flow } => explain::execute(flow, &global.client(), output),
        Command::Pause { link } => orders::execute(link, LinkMode::Paused, &global.client(), output),
        Command::Resume { link } => orders::execute(link, LinkMode::Running, &global.client(), output),
        Command::Drain(options) => drain::execute(options, &global.client(), output),
        Command::Status => status::execute(&global.client(), output),
        Command::Show(Show::Flows(options)) => flows::execute(options, &global.client(), output),
        Command::Show(Show::Backups(options)) => backups::execute(options, &global.client(), output),
        Command::Show(Show::Rules) => rules::execute(&global.client(), output),
        Command::Show(Show::Lsps(options)) => lsps::execute(&options, &global.client(), output),
        Command::Pce(options) => pce::execute(&options, global.socket.as_deref(), output),
        Command::Show(Show::Events(options)) => events::execute(&options, &global.client(), output),
        Command::Show(Show::Topology(format)) => {
            topology::print(&global.client().topology()?, &format, output)
        }
        Command::Show(Show::Bgp) => bgp::execute(&global.client(), output),
        Command::Show(Show::Billing) => billing::execute(&global.client(), output),
        Command::Flowspec(command) => flowspec::execute(command, output),
        Command::Replay(options) => replay::execute(&options, output),
        Command::Tune(options) => tune::execute(&options, output),
        Command::Topology(options) => topology::execute(&options, output),
        Command::Completions { shell } => manual::completions(shell, output),
        Command::Manual { directory } => manual::pages(&directory, output),
        Command::Reload => reload::execute(&global.client(), output),
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { command, global } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(usage) => return Output::new(env::args_os().any(|word| word == "--json")).usage(&usage),
    };
    let is_daemon = matches!(command, Command::Run { .. } | Command::Pce(_) | Command::Flowspec(_));
    let _log = logging::start(global.log_level, global.log_format, is_daemon);
    let mut output = Output::new(global.json);
    match execute(command, &global, &mut output) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if global.log_format == LogFormat::Json => output.fail_in_log(&error),
        Err(error) => output.fail(&error),
    }
}
