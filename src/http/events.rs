//! `POST /v1/events`.

use std::collections::HashMap;
use std::convert::Infallible;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::body::Object;
use super::forward::{self, Forwarded};
use super::replay::Delivery;
use super::webhook::Webhook;
use super::{Api, Problem, Shared};
use crate::controller::{Deposit, PoolHandle, Pools, digest};
use crate::policy::Events;
use crate::telemetry::Span;
use crate::text;

const EXAMPLE: &str = r#"{"queue":"emails"}"#;
pub const MAX_COUNT: u64 = 1_000_000_000;

struct Event<'a> {
    as_sent: &'a Value,
    pool: &'a PoolHandle,
    queue: &'a str,
    id: Option<&'a Value>,
    tasks: Events,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Receipt {
    accepted: usize,
    repeated: usize,
}

/// The webhook's span, which lasts until it is answered.
pub struct Traced(pub Span);

impl<S: Sync> FromRequestParts<S> for Traced {
    type Rejection = Infallible;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self(Span::webhook(&request.headers)))
    }
}

/// Report tasks.
///
/// A batch is taken whole or refused whole.
#[utoipa::path(
    post,
    path = "/v1/events",
    operation_id = "post_events",
    request_body(content = ref("#/components/schemas/Events"), content_type = "application/json"),
    security(("token" = []), ("events_token" = []), ("signature" = [])),
    responses(
        (status = 202, description = "The events were taken.", body = Receipt),
        (status = 404, description = "No pool serves the queue."),
        (status = 429, description = "Too many signed webhooks are being remembered."),
    )
)]
pub async fn post(
    State(api): Shared,
    Forwarded(forwarded): Forwarded,
    Traced(span): Traced,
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
    let pools = api.pools.current();
    let mut events = match &body {
        Value::Array(batch) => batch
            .iter()
            .enumerate()
            .map(|(index, event)| read(event, Some(index), &pools))
            .collect::<Result<_, _>>()?,
        event => vec![read(event, None, &pools)?],
    };
    let all = events.len();
    let span = span.with("pool", events.first().map_or("", |event| &event.pool.name));
    for same_queue in events.chunk_by(|a, b| a.queue == b.queue) {
        same_queue[0].pool.note_webhook(&span);
    }
    // Storing is the only step that can fail, so it comes first.
    let mut repeated = 0;
    if api.pools.stores_events() {
        let unpolled = events
            .iter()
            .enumerate()
            .filter(|(_, event)| !event.pool.has_source);
        let deposits = unpolled.map(|(index, event)| event.deposit(index, delivery.as_ref()));
        let deposits: Vec<_> = deposits.collect();
        if !deposits.is_empty() {
            repeated += api.pools.store_events(deposits).await?;
            events.retain(|event| event.pool.has_source);
        }
    }
    if api.pools.is_shared() {
        let elsewhere: Vec<_> = events
            .extract_if(.., |event| !event.pool.is_here())
            .collect();
        if !forwarded && !elsewhere.is_empty() {
            repeated += Box::pin(pass_on(&api, &elsewhere)).await;
        }
    }
    for same_queue in events.chunk_by(|a, b| a.queue == b.queue) {
        let mut tasks = Events::default();
        for event in same_queue {
            if event.id.is_none_or(|id| api.seen.is_new(event.queue, id)) {
                tasks = tasks.merged(event.tasks);
            } else {
                repeated += 1;
            }
        }
        same_queue[0].pool.post(tasks);
    }
    if let Some(delivery) = delivery {
        api.deliveries.taken(delivery);
    }
    let accepted = all.saturating_sub(repeated);
    Ok((StatusCode::ACCEPTED, Json(Receipt { accepted, repeated })))
}

impl Event<'_> {
    /// A signed webhook's id stands in for an event's own, so that no replica takes it again.
    fn deposit(&self, index: usize, delivery: Option<&Delivery>) -> Deposit {
        let own = self.id.map(|id| digest(&(self.queue, id)));
        Deposit {
            pool: self.pool.name.clone(),
            id: own.or_else(|| delivery.map(|delivery| digest(&(index, &delivery.id)))),
            tasks: self.tasks,
        }
    }
}

/// Sends events of pools with a source to their owners, and returns how many were repeats. If one
/// does not get there, the next poll finds its task.
async fn pass_on(api: &Api, events: &[Event<'_>]) -> usize {
    let Some(view) = api.pools.view() else {
        return 0;
    };
    let mut by_owner = HashMap::<_, Vec<_>>::new();
    for event in events {
        if let Some((_, owner)) = view.other_owner(&event.pool.name) {
            by_owner.entry(&owner.url).or_default().push(event.as_sent);
        }
    }
    let posts = by_owner
        .iter()
        .map(|(url, events)| forward::events::<Receipt>(api, url, events));
    let receipts = futures::future::join_all(posts).await;
    receipts
        .iter()
        .flatten()
        .map(|receipt| receipt.repeated)
        .sum()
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
        let fix =
            nearest.unwrap_or_else(|| "use a pool's name, or its `queue` if it sets one".into());
        let fault = format!("is `{}`, which no pool serves; {fix}", text::excerpt(queue));
        Problem::of_field(StatusCode::NOT_FOUND, &event.path(field), &fault)
    })?;
    Ok(Event {
        as_sent: value,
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
