//! Which replica owns which pool. PostgreSQL is the only judge, and its clock the only one compared.

mod member;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use self::member::{Member, keep_warm, listen};
use super::database::{Arrivals, Database, channel};
use super::link::{Link, Param, Result};
use super::schema::random_id;

const LEASE: Duration = Duration::from_secs(6);
const RENEW_EVERY: Duration = Duration::from_millis(500);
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

impl View {
    /// The id and the description of a pool's owner.
    pub fn owner(&self, pool: &str) -> Option<(&str, &Replica)> {
        let (id, _) = self.owners.get(pool)?;
        Some((id, self.replicas.get(id)?))
    }

    /// The same, unless it is this replica.
    pub fn other_owner(&self, pool: &str) -> Option<(&str, &Replica)> {
        self.owner(pool)
            .filter(|(id, _)| *id != self.tenure.replica)
    }
}

/// This replica's membership.
pub struct Cluster {
    pub view: watch::Receiver<Arc<View>>,
    me: watch::Sender<Replica>,
    channel: String,
    link: Arc<tokio::sync::Mutex<Link>>,
    changed: Arc<Notify>,
    tasks: Vec<AbortOnDropHandle<()>>,
    _warm: AbortOnDropHandle<()>,
}

impl Cluster {
    pub async fn join(database: &Database, me: Replica, arrivals: Arrivals) -> Result<Self> {
        let (channel, changed) = (channel(&database.id), Arc::new(Notify::new()));
        let (me, described) = watch::channel(me);
        let (mut member, view) = Member::new(database, described, arrivals.clone());
        member.round().await?;
        let listen = listen(
            database.target.clone(),
            channel.clone(),
            changed.clone(),
            arrivals,
        );
        let link = Arc::new(tokio::sync::Mutex::new(Link::new(database.target.clone())));
        let warm = tokio::spawn(keep_warm([link.clone(), database.reader.clone()]));
        let tasks = [
            tokio::spawn(member.run(changed.clone(), database.trouble.clone())),
            tokio::spawn(listen),
        ];
        Ok(Self {
            view,
            me,
            channel,
            link,
            changed,
            _warm: AbortOnDropHandle::new(warm),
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

    /// Whether a replica is keeping up its renewals, and so is fit to be given pools.
    pub async fn is_lively(&mut self, replica: &str) -> Result<bool> {
        let select =
            format!("SELECT 1 FROM muster_replicas WHERE id = $1 AND expires > {NOW} + $2");
        let fresh = Param::Int((LEASE - RENEW_EVERY * 2).as_millis() as u64);
        let params = [Param::Text(replica), fresh];
        let mut link = self.link.lock().await;
        Ok(!link.run_again_if_cut(&select, &params).await?.is_empty())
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
        change(&mut *self.link.lock().await, &self.channel, sql, params).await?;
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
