//! One priority's list, in which tasks that are not yet due must be told from the rest.

use std::hash::{DefaultHasher, Hasher};

use super::Message;
use crate::sources::redis::{Server, schedule};
use crate::sources::{Backlog, SourceError};

/// After this many tasks in a row that are due, the rest are taken to be due too. Workers are
/// needed anyway, and they will take the others out of the list.
const ENOUGH_DUE: usize = 20;
const PAGE: usize = 500;
const MOST_OPENED: usize = 10_000;

/// What is known of the end from which workers take. It holds for as long as none does, so a list
/// of tasks for tomorrow is fetched once and not at every poll.
#[derive(Default)]
pub struct Lane {
    /// When each task is due, the next to be taken first.
    etas: Vec<Option<f64>>,
    /// Digests of the first and the last of those messages. Each message holds a unique id.
    ends: [u64; 2],
}

fn digest(message: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(message);
    hasher.finish()
}

impl Lane {
    pub async fn read(
        &mut self,
        server: &Server,
        list: &str,
        mut length: u64,
    ) -> Result<Backlog, SourceError> {
        if length == 0 || !self.still_holds(server, list).await? {
            *self = Self::default();
        }
        let now = schedule::now();
        while (self.etas.len() as u64) < length.min(MOST_OPENED as u64)
            && !self.ends_in_due_tasks(now)
        {
            let Some(latest) = self.open_more(server, list).await? else {
                length = self.etas.len() as u64;
                break;
            };
            length = latest;
        }
        let timed = self.etas.iter().flatten();
        let untimed = length.saturating_sub(timed.clone().count() as u64);
        let timed = timed.map(|&eta| schedule::task(eta, now));
        Ok(Backlog {
            // A message does not say when it was sent.
            oldest: None,
            ..timed.fold(Backlog::new(untimed, Some(0)), Backlog::plus)
        })
    }

    async fn still_holds(&self, server: &Server, list: &str) -> Result<bool, SourceError> {
        if self.etas.is_empty() {
            return Ok(true);
        }
        let mut commands = redis::pipe();
        commands
            .lindex(list, -1)
            .lindex(list, -(self.etas.len() as isize));
        let ends: [Option<Vec<u8>>; 2] = server.query(&commands).await?;
        Ok(ends.map(|message| message.as_deref().map(digest)) == self.ends.map(Some))
    }

    fn ends_in_due_tasks(&self, now: f64) -> bool {
        let last = self.etas.last_chunk::<ENOUGH_DUE>();
        last.is_some_and(|etas| etas.iter().flatten().all(|&eta| eta <= now))
    }

    /// Returns the list's length, or `None` if it holds no more.
    async fn open_more(&mut self, server: &Server, list: &str) -> Result<Option<u64>, SourceError> {
        let known = self.etas.len();
        let page = if known == 0 { ENOUGH_DUE } else { PAGE };
        let upto = MOST_OPENED.min(known + page);
        let mut commands = redis::pipe();
        commands
            .llen(list)
            .lrange(list, -(upto as isize), -(known as isize) - 1);
        let (length, messages): (u64, Vec<Vec<u8>>) = server.query(&commands).await?;
        let (Some(farthest), Some(nearest)) = (messages.first(), messages.last()) else {
            return Ok(None);
        };
        if known == 0 {
            self.ends[0] = digest(nearest);
        }
        self.ends[1] = digest(farthest);
        let eta = |json: &Vec<u8>| serde_json::from_slice::<Message>(json).ok()?.eta();
        self.etas.extend(messages.iter().rev().map(eta));
        Ok(Some(length))
    }
}
