//! What a whole process costs.

use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::time::Instant;

use serde_json::Value;
use wait4::Wait4;

#[derive(Clone)]
pub struct Cost {
    pub wall_s: f64,
    /// Of all its threads, in user code and in the kernel.
    pub cpu_s: f64,
    pub peak_mb: f64,
    pub printed: String,
}

impl Cost {
    pub fn of(command: &mut Command) -> Self {
        let (mut errors, mut printed, began) = (tempfile::tempfile().unwrap(), String::new(), Instant::now());
        let mut child = command.stdout(Stdio::piped()).stderr(errors.try_clone().unwrap()).spawn().unwrap();
        child.stdout.take().unwrap().read_to_string(&mut printed).unwrap();
        let (ended, wall_s) = (child.wait4().unwrap(), began.elapsed().as_secs_f64());
        errors.rewind().unwrap();
        assert!(ended.status.success(), "{}", std::io::read_to_string(errors).unwrap());
        let cpu_s = (ended.rusage.utime + ended.rusage.stime).as_secs_f64();
        Self { wall_s, cpu_s, peak_mb: ended.rusage.maxrss as f64 / 1e6, printed }
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.printed).unwrap()
    }
}

/// The value that this share of the `samples` does not exceed.
pub fn quantile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[((share * samples.len() as f64).ceil() as usize).max(1) - 1]
}

/// The median cost of each command. They take turns, so that other load on the host meets them all alike.
pub fn in_turn<const N: usize>(rounds: usize, mut commands: [Command; N]) -> [Cost; N] {
    let rounds: Vec<[Cost; N]> = (0..rounds).map(|_| commands.each_mut().map(Cost::of)).collect();
    std::array::from_fn(|i| {
        let median = |figure: fn(&Cost) -> f64| quantile(rounds.iter().map(|round| figure(&round[i])), 0.5);
        let [wall_s, cpu_s, peak_mb] =
            [median(|cost| cost.wall_s), median(|cost| cost.cpu_s), median(|cost| cost.peak_mb)];
        Cost { wall_s, cpu_s, peak_mb, printed: rounds[0][i].printed.clone() }
    })
}
