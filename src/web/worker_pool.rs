//! Runs the work that viewers ask for on a low-priority thread of its own, so that it never delays live forecasts.

use tokio::sync::oneshot;

use super::api_error::{ApiError, ApiResult};
use crate::error::{Error, Result};

/// A rayon pool of one thread. Parallel loops in the work that it runs stay on that thread.
pub(super) struct WorkerPool(rayon::ThreadPool);

impl WorkerPool {
    pub fn new() -> Result<Self> {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(1).panic_handler(drop).start_handler(|_| {
            // Only on Linux does `nice` lower the priority of just this thread.
            #[cfg(target_os = "linux")]
            let _ = rustix::process::nice(10);
        });
        builder.build().map(Self).map_err(Error::failure)
    }

    /// Runs `work` on the pool and returns its result. The work is skipped if its caller has gone by the time its turn
    /// comes.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> ApiResult<T> {
        let (sender, outcome) = oneshot::channel();
        self.0.spawn_fifo(move || {
            if !sender.is_closed() {
                drop(sender.send(work()));
            }
        });
        outcome.await.map_err(|_| ApiError::internal("Tailback failed on this request; please report it"))
    }
}

#[cfg(test)]
mod tests {
    use rayon::prelude::*;

    use super::*;

    #[tokio::test]
    async fn work_aside_takes_no_thread_from_forecasts_and_may_fail() {
        let workers = WorkerPool::new().unwrap();
        let threads = workers.run(|| (0..1000).into_par_iter().map(|_| rayon::current_num_threads()).max());
        assert_eq!(threads.await.unwrap(), Some(1));
        assert_eq!(workers.run(|| panic!("on purpose")).await.unwrap_err().status, 500);
        assert_eq!(workers.run(|| 7).await.unwrap(), 7);
    }
}
