//! How long a launch is believed in when it has no outcome.

use std::time::Duration;

use super::launches::{PROMPT, drop_displaced, suspect_a_task};
use crate::policy::Action;
use crate::policy::pool::Pool;
use crate::policy::workers::{Tie, Worker};

/// Where the provider states no lifetime, a worker whose end is not reported is counted this long.
/// It is the longest that a Lambda function usually runs.
const ASSUMED: Duration = Duration::from_secs(900);
/// An open call gets this long past the worker's time limit to answer.
const ANSWER_GRACE: Duration = Duration::from_secs(30);

/// The longest that a worker can run, if its provider says.
#[derive(Debug, Clone, Copy, Default)]
pub struct Lifetime(pub Option<Duration>);

impl Lifetime {
    /// Strikes out launches that are past their time limit.
    pub fn expire(self, pool: &mut Pool) {
        let (life, mut expired) = (pool.startup() + self.0.unwrap_or(ASSUMED), Vec::new());
        let has_begun = |row: &Worker| row.tie != Tie::Stray && row.platform_ready.is_none();
        let old = Some(pool.now - life);
        for (id, worker) in pool.workers.iter().filter(|(_, row)| has_begun(row)) {
            let end = match self.0 {
                _ if worker.asked > old || worker.is_unwatched() => worker.due(life),
                Some(_) => worker.due(life) + ANSWER_GRACE,
                None => continue,
            };
            pool.wake(end);
            if end <= pool.now {
                expired.push((id, worker.is_attached(), worker.spare));
            } else if worker.asked > old {
                break;
            }
        }
        for (id, attached, spare) in expired {
            pool.workers.remove(id);
            let displaced = drop_displaced(pool);
            if attached {
                pool.outbox.push(Action::Abandon(id));
                pool.demand.requeue(pool.now, displaced);
            }
            // It may never have come up.
            if attached && !spare {
                suspect_a_task(pool);
            }
        }
    }

    /// How many workers are near their time limit.
    pub fn expiring(self, pool: &Pool) -> u32 {
        let Some(lifetime) = self.0 else { return 0 };
        // The successor should be up in time, but a short life is not to be spent mostly in twos.
        let useful_life = pool.startup() + lifetime - (pool.startup() + PROMPT).min(lifetime / 4);
        let runs = |row: &&Worker| row.is_active() && !row.is_pending();
        let ends = (pool.workers.rows().filter(runs)).map(|row| row.due(useful_life));
        let ends = ends.inspect(|&end| pool.wake(end));
        ends.take_while(|&end| end <= pool.now).count() as u32
    }
}
