//! The `tailback` command.

fn main() -> std::process::ExitCode {
    tailback::run_cli()
}
