//! What a replica does in the background to stay a member, and to know of the others.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, timeout};

use super::{LEASE, NOW, RENEW_EVERY, Replica, Tenure, View, change};
use crate::store::database::{Arrivals, Database, channel};
use crate::store::inbox::Totals;
use crate::store::link::{Link, Param, Result, Target};
use crate::store::trouble::Trouble;

/// An owner acts for this long after it asked for a renewal. The rest of the lease is its margin.
const ACT_FOR: Duration = Duration::from_secs(4);
/// After an outage every lease has run out. Their holders get this long to come back and renew.
const AMNESTY: Duration = Duration::from_secs(3);
/// The inboxes are read this often, in case a notification was lost.
const SWEEP_EVERY: Duration = Duration::from_secs(2);

/// Renews the lease and keeps the view fresh, on a connection that nothing else can hold up.
pub struct Member {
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
    pub fn new(
        database: &Database,
        me: watch::Receiver<Replica>,
        arrivals: Arrivals,
    ) -> (Self, watch::Receiver<Arc<View>>) {
        let tenure = Tenure::new();
        let (publish, view) = watch::channel(Arc::new(View {
            tenure: tenure.clone(),
            replicas: BTreeMap::new(),
            owners: HashMap::new(),
        }));
        let member = Self {
            link: Link::new(database.target.clone()),
            channel: channel(&database.id),
            me,
            registered: None,
            tenure,
            epoch: None,
            evict_from: Instant::now(),
            sweep_at: Instant::now(),
            publish,
            arrivals,
        };
        (member, view)
    }

    pub async fn run(mut self, changed: Arc<Notify>, trouble: Arc<Trouble>) {
        loop {
            let _ = timeout(RENEW_EVERY, changed.notified()).await;
            if let Err(error) = self.round().await {
                trouble.report(Some(error));
                self.evict_from = Instant::now() + AMNESTY;
            }
        }
    }

    pub async fn round(&mut self) -> Result<()> {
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
pub async fn listen(target: Target, channel: String, changed: Arc<Notify>, arrivals: Arrivals) {
    #[cfg(feature = "postgres")]
    while let Target::Postgres(server) = &target {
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

/// Keeps open the connections that a handover needs, so that it does not wait for a login.
pub async fn keep_warm(links: [Arc<Mutex<Link>>; 2]) {
    loop {
        for link in &links {
            let _ = link.lock().await.run_again_if_cut("SELECT 1", &[]).await;
        }
        tokio::time::sleep(RENEW_EVERY).await;
    }
}
