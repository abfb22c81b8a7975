//! Running the binary in a folder of its own.

#[cfg(unix)]
pub mod engine;
#[cfg(unix)]
pub mod live;
#[cfg(unix)]
pub mod servers;

use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;

pub fn config(name: &str) -> String {
    format!("{}/config/{name}", env!("CARGO_MANIFEST_DIR"))
}

pub fn shared(name: &str) -> String {
    format!("{}/../shared/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// A temporary folder, and the `tailback` binary that runs in it.
pub struct Folder(TempDir, PathBuf);

impl Folder {
    pub fn new() -> Self {
        Self::with_binary(env!("CARGO_BIN_EXE_tailback").into())
    }

    pub fn with_binary(binary: PathBuf) -> Self {
        Self(TempDir::new().unwrap(), binary)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.1);
        command.args(args).current_dir(self.0.path()).env("TAILBACK_CACHE", self.path("cache"));
        let is_ours =
            |name: &String| name.starts_with("PG") || name.starts_with("TAILBACK_") && name != "TAILBACK_CACHE";
        for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).filter(is_ours) {
            command.env_remove(name);
        }
        command
    }

    /// Standard output of a command that must succeed.
    #[track_caller]
    pub fn text(&self, args: &[&str]) -> String {
        succeed(&self.command(args).output().unwrap())
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.text(&[args, &["--json"]].concat())).unwrap()
    }

    /// The command must end with `status`, print nothing, and name the `cause`.
    #[track_caller]
    pub fn assert_fails(&self, args: &[&str], status: i32, cause: &str) {
        let output = self.command(args).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && output.stdout.is_empty() && error.contains(cause),
            "{args:?}: {}, {error}",
            output.status
        );
    }
}

#[track_caller]
pub fn succeed(output: &Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout.clone()).unwrap()
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// The answers for the known-stop line at the moment its filler stops, all in closed form.
#[track_caller]
pub fn assert_known_stop(forecast: &Value) {
    let always = |seconds: f64| json!({"p10": seconds, "p50": seconds, "p90": seconds});
    let plan = json!([{"from_s": 0.0, "rate": 0.0}, {"from_s": 88.75, "rate": 8.0}, {"from_s": 120.0, "rate": 5.0}]);
    for (field, answer) in [
        ("/elements/c1/parts", json!(50.0)),
        ("/elements/c2/parts", json!(100.0)),
        ("/elements/c2/full_in_s", always(20.0)),
        ("/elements/washer/blocked_in_s", always(20.0)),
        ("/elements/c1/full_in_s", always(30.0)),
        ("/elements/filler/repaired_in_s", always(100.0)),
        ("/elements/filler/grace_s", json!(0.0)),
        ("/output/mean", json!(1150.0)),
        ("/bottleneck", json!("filler")),
        ("/inflow/sources/infeed/plan", plan),
        ("/inflow/costs_output", json!(0.0)),
        ("/stale", json!(false)),
        ("/warnings", json!([])),
    ] {
        assert_eq!(forecast.pointer(field), Some(&answer), "{field}");
    }
}
