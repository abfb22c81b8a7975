//! Shows an optimiser's progress on standard error, and keeps track of its time limit.

use std::io::{IsTerminal, Write};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::optimize::task::SearchMonitor;
use crate::text::format_duration;

/// The time between progress lines when standard error is not a terminal.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct SearchProgress {
    bar: ProgressBar,
    began: Instant,
    limit_s: f64,
    /// Dropping this sender ends the thread that logs progress.
    _stop_logging: Sender<()>,
}

impl SearchProgress {
    pub fn new(limit_s: f64) -> Self {
        let template = format!("{{spinner}} {{elapsed}} of at most {}: {{wide_msg}}", format_duration(limit_s));
        let style = ProgressStyle::with_template(&template).expect("the template is valid");
        let bar = ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear);
        let ((stop_logging, ended), began) = (channel(), Instant::now());
        if std::io::stderr().is_terminal() {
            bar.enable_steady_tick(Duration::from_millis(200));
        } else {
            let bar = bar.clone();
            std::thread::spawn(move || {
                while ended.recv_timeout(LOG_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    let _ = writeln!(std::io::stderr(), "after {} s: {}", began.elapsed().as_secs(), bar.message());
                }
            });
        }
        Self { bar, began, limit_s, _stop_logging: stop_logging }
    }

    /// Removes the spinner, and returns how many seconds the search took.
    pub fn finish(&self) -> f64 {
        self.bar.finish_and_clear();
        self.began.elapsed().as_secs_f64()
    }
}

impl SearchMonitor for SearchProgress {
    fn report(&self, doing: &str) {
        self.bar.set_message(doing.to_owned());
    }

    fn time_left_s(&self) -> f64 {
        self.limit_s - self.began.elapsed().as_secs_f64()
    }
}
