//! `POST /v1/events`.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use serde::Serialize;
use serde_json::Value;

use super::body::Object;
use super::webhook::Webhook;
use super::{Problem, Shared};
use crate::controller::{PoolHandle, Pools};
use crate::policy::Events;
use crate::text;

const EXAMPLE: &str = r#"{"queue":"emails"}"#;
const MAX_COUNT: u64 = 1_000_000_000;
/// A sender's retries come within minutes.
const REMEMBER_IDS_FOR: Duration = Duration::from_secs(600);
const MAX_IDS: u64 = 100_000;

/// The ids of recent events, kept as 128-bit hashes so that a long id takes no more room.
pub struct SeenIds {
    ids: Cache<(u64, u64), ()>,
    hashers: (RandomState, RandomState),
}

impl SeenIds {
    pub fn new() -> Self {
        // The default policy favours keys that repeat, and would turn new ids away once it is full.
        let ids = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self {
            ids: ids
                .max_capacity(MAX_IDS)
                .time_to_live(REMEMBER_IDS_FOR)
                .build(),
            hashers: Default::default(),
        }
    }

    fn is_new(&self, queue: &str, id: &Value) -> bool {
        let key = (
            self.hashers.0.hash_one((queue, id)),
            self.hashers.1.hash_one((queue, id)),
        );
        self.ids.entry(key).or_insert(()).is_fresh()
    }
}

struct Event<'a> {
    pool: &'a PoolHandle,
    queue: &'a str,
    id: Option<&'a Value>,
    tasks: Events,
}

#[derive(Default, Serialize)]
pub struct Receipt {
    accepted: usize,
    repeated: usize,
}

pub async fn post(
    State(api): Shared,
    Webhook { body, delivery }: Webhook,
) -> Result<(StatusCode, Json<Receipt>), Problem> {
    if delivery.as_ref().is_some_and(|delivery| delivery.is_repeat) {
        let repeated = body.as_array().map_or(1, Vec::len);
        return Ok((
            StatusCode::ACCEPTED,
            Json(Receipt {
                accepted: 0,
                repeated,
            }),
        ));
    }
    // The whole batch is checked before any of it is taken, its ids included.
    let events = match &body {
        Value::Array(batch) => batch
            .iter()
            .enumerate()
            .map(|(index, event)| read(event, Some(index), &api.pools))
            .collect::<Result<_, _>>()?,
        event => vec![read(event, None, &api.pools)?],
    };
    let mut receipt = Receipt::default();
    for same_queue in events.chunk_by(|a, b| a.queue == b.queue) {
        let mut tasks = Events::default();
        for event in same_queue {
            if event.id.is_none_or(|id| api.seen.is_new(event.queue, id)) {
                tasks = tasks.merged(event.tasks);
                receipt.accepted += 1;
            } else {
                receipt.repeated += 1;
            }
        }
        same_queue[0].pool.post(tasks);
    }
    if let Some(delivery) = delivery {
        api.deliveries.taken(delivery);
    }
    Ok((StatusCode::ACCEPTED, Json(receipt)))
}

fn read<'a>(
    value: &'a Value,
    index: Option<usize>,
    pools: &'a Pools,
) -> Result<Event<'a>, Problem> {
    let event = Object::new(value, index, EXAMPLE)?;
    let (field, queue, tasks) = match (event.text("queue")?, event.text("task_queue_name")) {
        (Some(queue), _) => ("queue", queue, own_tasks(&event)?),
        (None, Ok(Some(queue))) => ("task_queue_name", queue, temporal_tasks(&event)?),
        (None, Ok(None)) => {
            return Err(event.invalid("queue", &format!("is required, as in {EXAMPLE}")));
        }
        (None, Err(problem)) => return Err(problem),
    };
    let id = event.get("id").filter(|&id| id != "");
    if id.is_some_and(|id| !id.is_string() && !id.is_number()) {
        return Err(event.invalid("id", "must be a string or a number"));
    }
    let pool = pools.serving(queue).ok_or_else(|| {
        // A search of very many queues for each bad event would let one sender slow down the rest.
        let nearest = text::similar(queue, pools.queues().take(100))
            .first()
            .map(|name| format!("did you mean `{name}`?"));
        let mend =
            nearest.unwrap_or_else(|| "use a pool's name, or its `queue` if it sets one".into());
        let fault = format!(
            "is `{}`, which no pool serves; {mend}",
            text::excerpt(queue)
        );
        Problem::of_field(StatusCode::NOT_FOUND, &event.path(field), &fault)
    })?;
    Ok(Event {
        pool,
        queue,
        id,
        tasks,
    })
}

fn own_tasks(event: &Object) -> Result<Events, Problem> {
    let count = event.whole("count", 1..=MAX_COUNT)?.unwrap_or(1);
    let none = Events::default();
    let match_failures = Events {
        match_failures: count,
        ..none
    };
    let kinds = [
        ("match_failure", match_failures),
        (
            "matched",
            Events {
                matched: count,
                ..none
            },
        ),
        (
            "enqueued",
            Events {
                enqueued: count,
                ..none
            },
        ),
    ];
    Ok(event.choice("kind", &kinds)?.unwrap_or(match_failures))
}

/// Temporal's counts include the task that sent the signal, and are left out when they are zero.
fn temporal_tasks(signal: &Object) -> Result<Events, Problem> {
    let matched = signal.boolean("is_sync_match")?.unwrap_or(false);
    let batched = |field| {
        signal
            .whole(field, 0..=MAX_COUNT)
            .map(Option::unwrap_or_default)
    };
    let mut tasks = Events {
        match_failures: batched("no_sync_match_signals_batched")?,
        matched: batched("sync_match_signals_batched")?,
        enqueued: 0,
    };
    let own = if matched {
        &mut tasks.matched
    } else {
        &mut tasks.match_failures
    };
    *own = (*own).max(1);
    Ok(tasks)
}
