//! `cargo bench --bench particles`: seven simulated seconds of discs, on one core.

use std::time::Duration;

use divan::Bencher;
use tailback::{Plant, Simulation};

const SINGULARIZERS: [&str; 3] = [
    include_str!("../config/singularizer-45.toml"),
    include_str!("../config/singularizer-60.toml"),
    include_str!("../config/singularizer-90.toml"),
];

fn main() {
    divan::main();
}

/// The plant is loaded, and so its surface measured, before the timing starts.
fn play(bencher: Bencher, plant: &str) {
    let plant = {
        // From a file, so that the measurement is cached for the next run.
        let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("particles.toml");
        std::fs::write(&path, plant).unwrap();
        Plant::load(path).unwrap()
    };
    bencher.bench(|| Simulation::run(&plant, Duration::from_secs(7), 1));
}

/// The 192 discs of Schindler (2014), §3.5.1, without the simulated camera.
#[divan::bench(args = [45, 60, 90], sample_count = 15)]
fn singularizer(bencher: Bencher, degrees: u32) {
    let plant = SINGULARIZERS[[45, 60, 90].iter().position(|&other| other == degrees).unwrap()];
    play(bencher, plant.split("[[camera]]").next().unwrap());
}

/// One belt as wide as that many discs need, loaded as the singularizer is. `keys` go to the surface.
fn wide_belt(discs: u32, keys: &str, sink: &str) -> String {
    let width = 0.6 * f64::from(discs / 192);
    format!(
        "name = 'wide'\n[[surface]]\nid = 'belt'\nto = 'store'\nspeed = 0.395\nradius = 0.012\n{keys}\n\
         outline = [[-0.25, 0], [1, 0], [1, {width}], [-0.25, {width}]]\n\
         entry = [[-0.25, 0], [-0.25, {width}]]\nexit = [[1, 0], [1, {width}]]\n\
         initial = {discs}\ninitial_area = [[-0.25, 0], [0.25, 0], [0.25, {width}], [-0.25, {width}]]\n\
         [[sink]]\nid = 'store'\n{sink}"
    )
}

/// The 60-degree singularizer repeated side by side, with a guide for every 192 discs.
#[divan::bench(args = [192, 576, 1728, 5184], sample_count = 5)]
fn guides_side_by_side(bencher: Bencher, discs: u32) {
    let guides = (0..discs / 192).map(|i| 0.6 * f64::from(i)).map(|y| format!("[[0.49, {y}], [0.75, {}]]", y + 0.45));
    let guides = format!("guides = [{}]", guides.collect::<Vec<_>>().join(", "));
    play(bencher, &wide_belt(discs, &guides, ""));
}

/// All of them pile up against an exit that lets one out each second, so that the pile never rests.
#[divan::bench(args = [192, 576, 1728, 5184], sample_count = 5)]
fn pile(bencher: Bencher, discs: u32) {
    play(bencher, &wide_belt(discs, "", "rate = 1"));
}
