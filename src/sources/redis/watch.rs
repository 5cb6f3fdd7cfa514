//! Keyspace notifications, on one subscription connection for each server.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, Once, OnceLock, PoisonError, Weak};
use std::time::Duration;

use futures::StreamExt;
use redis::aio::{PubSubSink, PubSubStream};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::server::{ANSWER_TIMEOUT, Server};
use crate::sources::Connections;

const REDIAL_AFTER: Duration = Duration::from_secs(1);
/// A connection that died in silence looks like a quiet queue until something is sent on it.
const PING_EVERY: Duration = Duration::from_secs(15);
/// The events that can add a task. A worker taking one is no reason to read early.
const ARRIVALS: [&[u8]; 5] = [b"lpush", b"rpush", b"linsert", b"zadd", b"xadd"];
const SETTING: &str = "notify-keyspace-events";

/// One source's interest in some keys. Nothing is opened until it first waits.
pub struct Watch {
    subscriber: Arc<Subscriber>,
    channels: Vec<String>,
    /// Keeps a hint that comes while nobody waits.
    hint: Arc<Notify>,
    joined: Once,
}

#[derive(Default)]
struct Subscriber {
    audience: Arc<Audience>,
    task: OnceLock<AbortOnDropHandle<()>>,
}

type ByChannel = HashMap<String, Vec<Weak<Notify>>>;

#[derive(Default)]
struct Audience {
    by_channel: Mutex<ByChannel>,
    grew: Notify,
}

impl Watch {
    pub fn new(server: &Server, keys: &[String], connections: &Connections) -> Self {
        let channel = |key| format!("__keyspace@{}__:{key}", server.database());
        Self {
            subscriber: server.share("", connections),
            channels: keys.iter().map(channel).collect(),
            hint: Arc::default(),
            joined: Once::new(),
        }
    }

    pub async fn changed(&self, server: &Arc<Server>) {
        self.joined.call_once(|| self.join(server));
        self.hint.notified().await;
    }

    fn join(&self, server: &Arc<Server>) {
        let Subscriber { audience, task } = &*self.subscriber;
        for channel in &self.channels {
            let hint = Arc::downgrade(&self.hint);
            audience
                .lock()
                .entry(channel.clone())
                .or_default()
                .push(hint);
        }
        audience.grew.notify_one();
        // Tasks may have come since the first read.
        self.hint.notify_one();
        task.get_or_init(|| {
            AbortOnDropHandle::new(tokio::spawn(audience.clone().serve(server.clone())))
        });
    }
}

impl Audience {
    fn lock(&self) -> MutexGuard<'_, ByChannel> {
        self.by_channel
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn tell(&self, channel: &str) {
        let by_channel = self.lock();
        let hints = by_channel.get(channel).into_iter().flatten();
        hints
            .filter_map(Weak::upgrade)
            .for_each(|hint| hint.notify_one());
    }

    /// The channels that some source still listens to.
    fn wanted(&self) -> HashSet<String> {
        let mut by_channel = self.lock();
        by_channel.retain(|_, hints| {
            hints.retain(|hint| hint.strong_count() > 0);
            !hints.is_empty()
        });
        by_channel.keys().cloned().collect()
    }

    /// A failure to connect is not reported here, because the polls meet it too.
    async fn serve(self: Arc<Self>, server: Arc<Server>) {
        loop {
            if let Ok(client) = server.client()
                && let Ok(Ok(connection)) = timeout(ANSWER_TIMEOUT, client.get_async_pubsub()).await
            {
                let (sink, messages) = connection.split();
                tokio::select! {
                    () = self.relay(messages) => {}
                    _ = self.stay_subscribed(sink, &server.address) => {}
                }
            }
            sleep(REDIAL_AFTER).await;
        }
    }

    async fn relay(&self, mut messages: PubSubStream) {
        while let Some(message) = messages.next().await {
            if ARRIVALS.contains(&message.get_payload_bytes()) {
                self.tell(message.get_channel_name());
            }
        }
    }

    /// Returns when the connection has failed.
    async fn stay_subscribed(&self, mut sink: PubSubSink, address: &str) -> Option<()> {
        let mut asked = HashSet::new();
        let mut warned = false;
        loop {
            let wanted = self.wanted();
            // One at a time, so that a channel that the ACL forbids does not cost the others.
            for channel in wanted.difference(&asked) {
                match timeout(ANSWER_TIMEOUT, sink.subscribe(channel))
                    .await
                    .ok()?
                {
                    // Nothing told of the tasks that came before now.
                    Ok(()) => self.tell(channel),
                    Err(error) if error.is_io_error() => return None,
                    Err(_) if std::mem::replace(&mut warned, true) => {}
                    Err(_) => tracing::warn!(
                        "Redis at {address} refuses SUBSCRIBE to {channel:?}, so `watch` does nothing there; widen this user's ACL"
                    ),
                }
            }
            for channel in asked.difference(&wanted) {
                answered(sink.unsubscribe(channel)).await?;
            }
            asked = wanted;
            while timeout(PING_EVERY, self.grew.notified()).await.is_err() {
                answered(sink.ping::<redis::Value>()).await?;
            }
        }
    }
}

/// Even a refusal shows that the server is there.
async fn answered<T>(request: impl Future<Output = redis::RedisResult<T>>) -> Option<()> {
    let answer = timeout(ANSWER_TIMEOUT, request).await.ok()?;
    (!answer.is_err_and(|error| error.is_io_error())).then_some(())
}

/// A warning if the server does not publish `classes`. Hosted servers often refuse to say.
pub async fn warn_if_off(server: &Server, classes: &str) -> Option<String> {
    let mut commands = redis::pipe();
    commands.cmd("CONFIG").arg("GET").arg(SETTING);
    let (settings,): (HashMap<String, String>,) = server.query(&commands).await.ok()?;
    let flags = settings.get(SETTING)?;
    let is_on = |class| flags.contains(class) || (class != 'K' && flags.contains('A'));
    let needed = format!("K{classes}");
    let lacking: String = needed.chars().filter(|&class| !is_on(class)).collect();
    (!lacking.is_empty()).then(|| {
        format!(
            "Redis at {} does not publish the events that `watch` needs, so only polls find tasks; add `{lacking}` to its `{SETTING}`",
            server.address
        )
    })
}
