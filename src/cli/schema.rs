//! `tailback schema`

use clap::builder::PossibleValuesParser;

use super::output::print;
use crate::contract;
use crate::error::Result;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file, a kind of message, or a whole API
    #[arg(value_parser = PossibleValuesParser::new(contract::document_names()))]
    name: String,
}

pub(super) fn run(args: &Args) -> Result<()> {
    print(format_args!("{:#}", contract::document(&args.name).expect("only known names get here")))
}
