//! The small cases and the proving ground in `../shared`, which have a simulator and right answers of their own.

use std::process::Command;

use crate::support::{json_lines, number, shared};

/// Runs one of the scripts on this build, and gives what it prints.
fn run_script(script: &str, args: &[&str]) -> String {
    let binary = ["--binary", env!("CARGO_BIN_EXE_tailback")];
    let output = Command::new(shared(script)).args(binary).args(args).output().unwrap();
    let [printed, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{printed}{error}");
    printed
}

#[test]
#[ignore = "needs ../shared"]
fn the_small_cases_of_estimation_have_their_right_answers() {
    let printed = run_script("checks/check", &["estimate"]);
    assert!(printed.ends_with(" passed, 0 failed\n"), "{printed}");
}

#[test]
#[ignore = "needs ../shared and a C compiler"]
fn forecasts_of_a_pallet_loop_meet_the_proving_grounds_targets_with_and_without_states() {
    let printed = run_script("proving/prove", &["--json", "--line", "loop", "--feed", "full", "counters"]);
    let cases = json_lines(&printed);
    assert_eq!(cases.len(), 2);
    for (case, [output, standstill, level_error]) in cases.iter().zip([[1.03, 1.05, 0.05], [1.10, 2.0, 0.15]]) {
        let score = |name: &str| number(&case[name]);
        assert!(score("output") <= output && score("output") < score("output_blind"), "{case}");
        assert!(score("standstill") <= standstill && score("level_error") <= level_error, "{case}");
        assert!(score("bias").abs() <= 0.03 && score("below_p10").max(score("above_p90")) <= 0.15, "{case}");
    }
}
