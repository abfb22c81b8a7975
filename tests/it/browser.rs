//! The dashboard and the report in Chromium. The tests themselves are in `tests/browser`.

use std::process::Command;

#[test]
#[ignore = "needs Chromium, and Python with tests/requirements.txt"]
fn the_pages_work_in_chromium() {
    let mut pytest = Command::new("python3");
    pytest.args(["-B", "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/browser"]);
    let output =
        pytest.current_dir(env!("CARGO_MANIFEST_DIR")).env("BINARY", env!("CARGO_BIN_EXE_tailback")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}
