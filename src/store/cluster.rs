//! Which replica owns which pool. PostgreSQL is the only judge, and its clock the only one compared.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::database::{Arrivals, Database, channel};
use super::inbox::Totals;
use super::link::{Link, Param, Result};
use super::schema::random_id;

const LEASE: Duration = Duration::from_secs(6);
/// An owner acts for this long after it asked for a renewal. The rest of the lease is its margin.
const ACT_FOR: Duration = Duration::from_secs(4);
const RENEW_EVERY: Duration = Duration::from_millis(500);
/// After an outage every lease has run out. Their holders get this long to come back and renew.
const AMNESTY: Duration = Duration::from_secs(3);
/// The inboxes are read this often, in case a notification was lost.
const SWEEP_EVERY: Duration = Duration::from_secs(2);
const NOW: &str = "(extract(epoch FROM clock_timestamp()) * 1000)::bigint";

/// A replica's right to act, by its own monotonic clock. One that has been taken away is never
/// renewed: the replica joins again under a new id.
pub struct Tenure {
    pub replica: String,
    until: Mutex<Instant>,
}

impl Tenure {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            replica: random_id(),
            until: Mutex::new(Instant::now()),
        })
    }

    pub fn holds(&self) -> bool {
        Instant::now() < *self.until.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn extend(&self, until: Instant) {
        *self.until.lock().unwrap_or_else(PoisonError::into_inner) = until;
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Replica {
    pub url: String,
    /// The same for replicas that can see each other's processes.
    pub machine: String,
    /// A digest of the names of its pools.
    pub pools: String,
}

/// The replicas and their pools, as last read.
pub struct View {
    pub tenure: Arc<Tenure>,
    pub replicas: BTreeMap<String, Replica>,
    /// The owner and the fencing token of each pool that has an owner.
    pub owners: HashMap<String, (String, u64)>,
}

/// This replica's membership.
pub struct Cluster {
    pub view: watch::Receiver<Arc<View>>,
    me: watch::Sender<Replica>,
    channel: String,
    link: Link,
    changed: Arc<Notify>,
    tasks: Vec<AbortOnDropHandle<()>>,
}

impl Cluster {
    pub async fn join(database: &Database, me: Replica, arrivals: Arrivals) -> Result<Self> {
        let (channel, changed) = (channel(&database.id), Arc::new(Notify::new()));
        let (me, described) = watch::channel(me);
        let tenure = Tenure::new();
        let (publish, view) = watch::channel(Arc::new(View {
            tenure: tenure.clone(),
            replicas: BTreeMap::new(),
            owners: HashMap::new(),
        }));
        let mut member = Member {
            link: Link::new(database.target.clone()),
            channel: channel.clone(),
            me: described,
            registered: None,
            tenure,
            epoch: None,
            evict_from: Instant::now(),
            sweep_at: Instant::now(),
            publish,
            arrivals: arrivals.clone(),
        };
        member.round().await?;
        let listen = listen(
            database.target.clone(),
            channel.clone(),
            changed.clone(),
            arrivals,
        );
        let tasks = [
            tokio::spawn(member.run(changed.clone())),
            tokio::spawn(listen),
        ];
        Ok(Self {
            view,
            me,
            channel,
            link: Link::new(database.target.clone()),
            changed,
            tasks: tasks.map(AbortOnDropHandle::new).into(),
        })
    }

    pub fn me(&self) -> Replica {
        self.me.borrow().clone()
    }

    pub fn describe(&self, me: Replica) {
        self.me.send_replace(me);
        self.changed.notify_one();
    }

    fn id(&self) -> String {
        self.view.borrow().tenure.replica.clone()
    }

    /// Takes up to `most` of the pools in `names` that have no owner.
    pub async fn claim(&mut self, names: &[&str], most: usize) -> Result<()> {
        let claim = "INSERT INTO muster_pools AS old (name, owner, token) \
            SELECT value, $2, 1 FROM json_array_elements_text($1::json) \
            LEFT JOIN muster_pools ON name = value WHERE owner IS NULL LIMIT $3 \
            ON CONFLICT (name) DO UPDATE SET owner = $2, token = old.token + 1 WHERE old.owner IS NULL";
        let (names, id) = (json!(names).to_string(), self.id());
        let params = [
            Param::Text(&names),
            Param::Text(&id),
            Param::Int(most as u64),
        ];
        self.change(claim, &params).await
    }

    /// Hands pools that have stopped here to another replica, or with `None` to whoever claims them.
    pub async fn give(&mut self, names: &[&str], to: Option<&str>) -> Result<()> {
        let give = "UPDATE muster_pools SET owner = nullif($3, ''), token = token + 1 \
            WHERE owner = $2 AND name IN (SELECT json_array_elements_text($1::json))";
        let (names, id) = (json!(names).to_string(), self.id());
        let params = [&names, &id, to.unwrap_or_default()].map(Param::Text);
        self.change(give, &params).await
    }

    /// Frees all this replica's pools, which must have stopped.
    pub async fn leave(&mut self) -> Result<()> {
        for task in self.tasks.drain(..) {
            task.abort();
            let _ = task.await;
        }
        let (delete, id) = ("DELETE FROM muster_replicas WHERE id = $1", self.id());
        self.change(delete, &[Param::Text(&id)]).await
    }

    async fn change(&mut self, sql: &str, params: &[Param<'_>]) -> Result<()> {
        change(&mut self.link, &self.channel, sql, params).await?;
        self.changed.notify_one();
        Ok(())
    }
}

/// Changes of ownership take turns on the row of `muster_meta`, and every replica hears of them.
async fn change(link: &mut Link, channel: &str, sql: &str, params: &[Param<'_>]) -> Result<()> {
    link.begin().await?;
    let announce = "UPDATE muster_meta SET epoch = epoch + 1 RETURNING pg_notify($1, '')";
    link.run(announce, &[Param::Text(channel)]).await?;
    link.run(sql, params).await?;
    link.commit().await
}

/// Renews the lease and keeps the view fresh, on a connection that nothing else can hold up.
struct Member {
    link: Link,
    channel: String,
    me: watch::Receiver<Replica>,
    registered: Option<Replica>,
    tenure: Arc<Tenure>,
    epoch: Option<u64>,
    evict_from: Instant,
    sweep_at: Instant,
    publish: watch::Sender<Arc<View>>,
    arrivals: Arrivals,
}

impl Member {
    async fn run(mut self, changed: Arc<Notify>) {
        let mut failing = false;
        loop {
            let _ = timeout(RENEW_EVERY, changed.notified()).await;
            let result = self.round().await;
            match (&result, failing) {
                (Err(error), false) => {
                    tracing::error!("cannot renew this replica's lease: {error}")
                }
                (Ok(()), true) => tracing::info!("this replica's lease is renewed again"),
                _ => {}
            }
            failing = result.is_err();
            if failing {
                self.evict_from = Instant::now() + AMNESTY;
            }
        }
    }

    async fn round(&mut self) -> Result<()> {
        let (asked, epoch, any_expired) = loop {
            if self.registered.is_none() {
                self.register().await?;
            }
            let renew = format!(
                "UPDATE muster_replicas SET expires = {NOW} + $2 WHERE id = $1 RETURNING \
                 (SELECT epoch FROM muster_meta), \
                 (SELECT count(*) FROM muster_replicas WHERE id <> $1 AND expires < {NOW})"
            );
            let lease = Param::Int(LEASE.as_millis() as u64);
            let asked = Instant::now();
            let params = [Param::Text(&self.tenure.replica), lease];
            if let Some(row) = self.link.run(&renew, &params).await?.pop() {
                break (asked, row.int(0), row.int(1) > 0);
            }
            tracing::warn!("this replica's lease ran out and its pools were freed; joining again");
            self.tenure.extend(asked);
            (self.tenure, self.registered, self.epoch) = (Tenure::new(), None, None);
        };
        self.tenure.extend(asked + ACT_FOR);
        if asked.elapsed() > RENEW_EVERY {
            // The database stood still, and so did the others' renewals.
            self.evict_from = Instant::now() + AMNESTY;
        }

        let evict = any_expired && Instant::now() >= self.evict_from;
        if evict {
            let evict = format!("DELETE FROM muster_replicas WHERE expires < {NOW}");
            change(&mut self.link, &self.channel, &evict, &[]).await?;
        }
        let me = self.me.borrow().clone();
        if self.registered.as_ref() != Some(&me) {
            let update = "UPDATE muster_replicas SET url = $2, pools = $3 WHERE id = $1";
            let params = [&*self.tenure.replica, &me.url, &me.pools].map(Param::Text);
            change(&mut self.link, &self.channel, update, &params).await?;
            self.registered = Some(me);
        }
        if evict || self.epoch != Some(epoch) {
            self.read_view().await?;
            self.epoch = Some(epoch);
        }
        if asked >= self.sweep_at {
            self.sweep().await?;
            self.sweep_at = asked + SWEEP_EVERY;
        }
        Ok(())
    }

    async fn register(&mut self) -> Result<()> {
        let insert = format!(
            "INSERT INTO muster_replicas VALUES ($1, $2, $3, $4, {NOW} + $5) ON CONFLICT DO NOTHING"
        );
        let me = self.me.borrow().clone();
        let [a, b, c, d] =
            [&*self.tenure.replica, &me.url, &me.machine, &me.pools].map(Param::Text);
        let params = [a, b, c, d, Param::Int(LEASE.as_millis() as u64)];
        change(&mut self.link, &self.channel, &insert, &params).await?;
        self.registered = Some(me);
        Ok(())
    }

    async fn read_view(&mut self) -> Result<()> {
        let select = "SELECT name, owner, token FROM muster_pools WHERE owner IS NOT NULL";
        let owners = self.link.run(select, &[]).await?.into_iter();
        let owners = owners.filter_map(|mut row| Some((row.text(0)?, (row.text(1)?, row.int(2)))));
        let select = "SELECT id, url, machine, pools FROM muster_replicas";
        let replicas = self.link.run(select, &[]).await?.into_iter();
        let replicas = replicas.map(|mut row| {
            let [id, url, machine, pools] = [0, 1, 2, 3].map(|at| row.text(at).unwrap_or_default());
            (
                id,
                Replica {
                    url,
                    machine,
                    pools,
                },
            )
        });
        self.publish.send_replace(Arc::new(View {
            tenure: self.tenure.clone(),
            replicas: replicas.collect(),
            owners: owners.collect(),
        }));
        Ok(())
    }

    async fn sweep(&mut self) -> Result<()> {
        let unread = "SELECT pool, i.match_failures, i.matched, i.enqueued FROM muster_inbox i \
            JOIN muster_pools p ON name = pool WHERE owner = $1 AND \
            (i.match_failures, i.matched, i.enqueued) <> (p.match_failures, p.matched, p.enqueued)";
        let me = [Param::Text(&self.tenure.replica)];
        for mut row in self.link.run(unread, &me).await? {
            (self.arrivals)(&row.text(0).unwrap_or_default(), Totals::read(&row, 1));
        }
        Ok(())
    }
}

/// Notifications only save time: the rounds find all that they tell of.
#[cfg_attr(not(feature = "postgres"), expect(unused_variables))]
async fn listen(
    target: super::link::Target,
    channel: String,
    changed: Arc<Notify>,
    arrivals: Arrivals,
) {
    #[cfg(feature = "postgres")]
    while let super::link::Target::Postgres(server) = &target {
        /// After this much silence the connection may be dead, and is made anew.
        const LONGEST_SILENCE: Duration = Duration::from_secs(120);
        if let Ok(mut listener) = server.listen(&channel).await {
            changed.notify_one();
            while let Ok(Ok(Some(news))) = timeout(LONGEST_SILENCE, listener.try_recv()).await {
                match serde_json::from_str::<(String, Totals)>(news.payload()) {
                    Ok((pool, totals)) => arrivals(&pool, totals),
                    Err(_) => changed.notify_one(),
                }
            }
        }
        tokio::time::sleep(RENEW_EVERY).await;
    }
}
