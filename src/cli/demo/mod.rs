//! `muster demo`: the real controller and API, with a built-in queue and fake workers.

mod queue;

use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use muster_provider_fake::Fake;
use serde_json::json;
use tokio::time::{Instant, interval, sleep};

use self::queue::Queue;
use super::{Common, say, service};
use crate::config::{Config, PoolConfig};
use crate::controller::{Call, Pool, Pools};
use crate::policy::Model;
use crate::providers::fake::FakeConfig;
use crate::providers::{Local, Provider};
use crate::sources::{Connections, Polled};

const POLL: Duration = Duration::from_millis(250);
const IDLE_EXIT: Duration = Duration::from_secs(2);
/// The load, in steps of a tenth of a second, repeats after half a minute.
const TICK: Duration = Duration::from_millis(100);
const TICKS_A_CYCLE: u32 = 300;

#[derive(clap::Args)]
pub struct Args {
    /// Stop after this many seconds
    #[arg(long, value_name = "N")]
    seconds: Option<u32>,
    /// Where the API listens [default: port 7400 on loopback, or any free port]
    #[arg(long, value_name = "ADDRESS", value_parser = loopback)]
    listen: Option<SocketAddr>,
}

fn loopback(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text
        .parse()
        .ok()
        .filter(|address: &SocketAddr| address.ip().is_loopback());
    address.ok_or("the demo has no token, so give a loopback address such as 127.0.0.1:7400")
}

/// One pool's queue, and the mean time of its tasks.
struct Line {
    name: String,
    model: Model,
    task_time: Duration,
    queue: Arc<Queue>,
}

pub async fn run(args: &Args, common: &Common) -> anyhow::Result<ExitCode> {
    let config = Config::parse(
        "the demo",
        include_str!("pools.toml"),
        &Connections::default(),
    )?;
    let listener = match service::listen(args.listen.unwrap_or(config.listen)).await {
        Err(_) if args.listen.is_none() => service::listen((config.listen.ip(), 0).into()).await?,
        listener => listener?,
    };
    let url = format!("http://{}", listener.local_addr()?);
    if !common.json {
        say(
            "Two pools on a built-in queue: `emails` launches workers as on Lambda, `renders` resizes a",
        );
        say(
            "fleet as on Cloud Run. Load comes in bursts, then stops, and repeats every 30 seconds.",
        );
        say(format_args!("The dashboard is at {url}/"));
        say(format_args!("The API is live: curl {url}/v1/pools\n"));
        say(format_args!(
            "{:>6}  {:<8} {:<11} {:>7}  why",
            "time", "pool", "decision", "workers"
        ));
    }

    let (pools, lines): (Vec<_>, Vec<_>) = config.pools.into_iter().map(wire).unzip();
    let began = Instant::now();
    service::serve(listener, config.server, pools, async |pools| {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        tokio::select! {
            sent = try_join_all(lines.iter().map(|line| produce(line, &client, &url))) => sent.map(drop),
            () = narrate(&pools, began), if !common.json => Ok(()),
            () = sleep(Duration::from_secs(args.seconds.unwrap_or(u32::MAX).into())) => Ok(()),
        }
    })
    .await?;
    summarise(&lines, began.elapsed(), common.json);
    Ok(ExitCode::SUCCESS)
}

/// Gives a pool a queue as its source, and a fake whose workers work on that queue.
fn wire(mut config: PoolConfig) -> (Pool, Line) {
    let provider: &dyn std::any::Any = &*config.provider;
    let FakeConfig(model, fake) = provider.downcast_ref().expect("pools.toml has only fakes");
    let (model, fake) = (*model, fake.clone());
    let queue = Arc::new(Queue::new(
        config.settings.slots,
        (model == Model::Invoke).then_some(IDLE_EXIT),
    ));
    let fake = Arc::new(Fake::new(fake).with_work(queue.clone()));
    config.settings.polls = vec![POLL];
    config.sources = vec![Polled {
        kind: "demo",
        every: POLL,
        source: queue.clone(),
    }];
    let line = Line {
        name: config.name.clone(),
        model,
        task_time: config.settings.task_time,
        queue,
    };
    let pool = Pool {
        config,
        provider: Provider::either(model, fake.clone()),
        local: Local::Fake(fake),
    };
    (pool, line)
}

/// A burst, a steady stream with a larger burst in it, and then quiet.
fn arrivals(tick: u32, random: &mut fastrand::Rng) -> u32 {
    match tick {
        0 => 24,
        80 => 60,
        _ if tick < 140 => u32::from(random.f64() < 0.6),
        _ => 0,
    }
}

/// Pushes tasks, and posts the webhooks that a real queue would.
async fn produce(line: &Line, client: &reqwest::Client, url: &str) -> anyhow::Result<()> {
    let mut random = fastrand::Rng::with_seed(line.model as u64);
    let mut ticks = interval(TICK);
    for tick in (0..TICKS_A_CYCLE).cycle() {
        ticks.tick().await;
        let events: Vec<_> = (0..arrivals(tick, &mut random))
            .map(|_| line.queue.push(line.task_time.mul_f64(0.5 + random.f64())))
            .map(|matched| json!({ "queue": line.name, "kind": if matched { "matched" } else { "match_failure" } }))
            .collect();
        if !events.is_empty() {
            client
                .post(format!("{url}/v1/events"))
                .json(&events)
                .send()
                .await?
                .error_for_status()?;
        }
    }
    Ok(())
}

/// Prints each call to a provider, and each new reason for making none.
async fn narrate(pools: &Pools, began: Instant) {
    let mut told: Vec<_> = pools.iter().map(|pool| (pool, 0, "idle")).collect();
    loop {
        sleep(TICK).await;
        for (pool, last_id, last_code) in &mut told {
            for record in pool.history.page(u64::MAX, 50).iter().rev() {
                let code = record.reason.reason.code();
                if record.id <= *last_id {
                    continue;
                }
                *last_id = record.id;
                let decision = match record.action {
                    Some(Call::Launch(count)) => format!("launch {count}"),
                    Some(Call::Retire(count)) => format!("stop {count}"),
                    Some(Call::Resize(count)) => format!("resize to {count}"),
                    None if code == *last_code || code == "covered" => continue,
                    None => "no change".into(),
                };
                *last_code = code;
                let (time, workers) = (began.elapsed().as_secs_f64(), record.desired);
                say(format_args!(
                    "{time:>5.1}s  {:<8} {decision:<12} {workers:>6}  {}",
                    pool.name,
                    record.reason.text()
                ));
            }
        }
    }
}

fn summarise(lines: &[Line], took: Duration, as_json: bool) {
    if as_json {
        let pools = lines.iter().map(|line| {
            let mut pool = json!(line.queue.totals());
            pool["name"] = json!(line.name);
            pool["model"] = json!(line.model);
            pool
        });
        return say(json!({ "seconds": took.as_secs_f64(), "pools": pools.collect::<Vec<_>>() }));
    }
    say(format_args!("\nSummary after {:.0}s", took.as_secs_f64()));
    for line in lines {
        let totals = line.queue.totals();
        say(format_args!(
            "  {:<8} {:<6}  {} of {} tasks done, wait p50 {:.1}s and p95 {:.1}s, at most {} workers",
            line.name,
            line.model.name(),
            totals.done,
            totals.tasks,
            totals.wait_p50,
            totals.wait_p95,
            totals.peak_workers
        ));
    }
}
