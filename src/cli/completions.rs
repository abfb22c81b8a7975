//! `tailback completions`

use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use super::Cli;
use super::output::{print, print_json};
use crate::error::Result;

#[derive(clap::Args)]
#[command(after_help = "For bash, add this to ~/.bashrc:  source <(tailback completions bash)")]
pub(super) struct Args {
    /// The shell to print a script for
    shell: Shell,
}

pub(super) fn run(args: &Args, json: bool) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "tailback", &mut script);
    let script = String::from_utf8_lossy(&script);
    if json { print_json(&json!({"script": script})) } else { print(script.trim_end()) }
}
