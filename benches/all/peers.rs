//! Installs the programs in `benches/peers` under `target`, where that works. Each takes its case as JSON.

use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers");
const INSTALLED: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/peers");

fn install(what: &str, command: &mut Command) -> bool {
    let outcome = command.status();
    let has_worked = outcome.as_ref().is_ok_and(|status| status.success());
    if !has_worked {
        println!("NOT COMPARED: {what} could not be installed: {outcome:?}");
    }
    has_worked
}

/// A peer in Rust. Unlike Tailback, it is built for this very CPU.
pub fn compiled(name: &str, case: &Value) -> Option<Command> {
    static IS_BUILT: LazyLock<bool> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--quiet", "--locked", "--release", "--target-dir", INSTALLED]).current_dir(SOURCE);
        install(
            "the peers in Rust",
            cargo.env_remove("CARGO_ENCODED_RUSTFLAGS").env("RUSTFLAGS", "-C target-cpu=native"),
        )
    });
    let mut command = Command::new(format!("{INSTALLED}/release/tailback-peers"));
    command.args([name, &case.to_string()]);
    IS_BUILT.then_some(command)
}

pub fn python(script: &str, case: &Value) -> Option<Command> {
    static IS_INSTALLED: LazyLock<bool> = LazyLock::new(|| {
        let mut pip = Command::new(format!("{INSTALLED}/python/bin/pip"));
        pip.args(["install", "--quiet", "--disable-pip-version-check", "--requirement", "requirements.txt"]);
        install("Python's venv", Command::new("python3").args(["-m", "venv", &format!("{INSTALLED}/python")]))
            && install("the peers in Python", pip.current_dir(SOURCE))
    });
    let mut command = Command::new(format!("{INSTALLED}/python/bin/python"));
    command.args([format!("{SOURCE}/{script}"), case.to_string()]);
    IS_INSTALLED.then_some(command)
}
