//! A Temporal task queue, or the task queues of one worker deployment version.

mod rates;
mod reports;
mod server;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::try_join_all;
use temporalio_protos::temporal::api::deployment::v1::WorkerDeploymentVersion;
use temporalio_protos::temporal::api::enums::v1::{TaskQueueKind, TaskQueueType};
use temporalio_protos::temporal::api::taskqueue::v1::{PollerInfo, TaskQueue, TaskQueueStats};
use temporalio_protos::temporal::api::workflowservice::v1::describe_worker_deployment_version_response::VersionTaskQueue;
use temporalio_protos::temporal::api::workflowservice::v1::{
    DescribeTaskQueueRequest, DescribeTaskQueueResponse, DescribeWorkerDeploymentVersionRequest,
};

use self::rates::Rates;
use self::reports::Reports;
use self::server::Namespace;
use super::{Backlog, Cause, Connections, Source, SourceError};
use crate::reader::{self, Field, Table};
use crate::text;

/// The server's default `matching.TaskQueueInfoByBuildIdTTL`. Every call that gives stats has it.
const STATS_CACHED_FOR: Duration = Duration::from_secs(5);
const TASK_TYPES: [TaskQueueType; 3] = [
    TaskQueueType::Workflow,
    TaskQueueType::Activity,
    TaskQueueType::Nexus,
];

pub fn open(table: &Table, connections: &Connections) -> reader::Result<Arc<dyn Source>> {
    let keys = [
        "address",
        "namespace",
        "task_queue",
        "deployment",
        "build_id",
        "api_key",
        "tls",
    ];
    super::only(table, &keys)?;
    let namespace = Namespace::read(table, connections)?;
    if table.get("deployment").or(table.get("build_id")).is_none() {
        let name = table.need("task_queue", "\"emails\"")?.string()?;
        return Ok(Arc::new(Queue {
            namespace,
            reports: Reports::of(&[("TaskQueue", &name)]),
            name,
            rates: Rates::default(),
        }));
    }
    let version = WorkerDeploymentVersion {
        deployment_name: table.need("deployment", "\"mailer\"")?.string()?,
        build_id: table.need("build_id", "\"v1\"")?.string()?,
    };
    let only_queue = table.optional("task_queue", Field::string)?;
    let mut attributes = vec![
        ("DeploymentName", version.deployment_name.as_str()),
        ("BuildId", &version.build_id),
    ];
    attributes.extend(only_queue.as_deref().map(|name| ("TaskQueue", name)));
    Ok(Arc::new(Version {
        namespace,
        reports: Reports::of(&attributes),
        version,
        only_queue,
        rates: Rates::default(),
    }))
}

async fn describe(
    namespace: &Namespace,
    queue: &str,
    task_type: TaskQueueType,
) -> Result<DescribeTaskQueueResponse, SourceError> {
    #[allow(
        deprecated,
        reason = "the status is the only figure that is not cached"
    )]
    let request = DescribeTaskQueueRequest {
        namespace: namespace.name.clone(),
        task_queue: Some(TaskQueue {
            name: queue.into(),
            kind: TaskQueueKind::Normal.into(),
            ..TaskQueue::default()
        }),
        task_queue_type: task_type.into(),
        report_stats: true,
        include_task_queue_status: true,
        ..DescribeTaskQueueRequest::default()
    };
    namespace.describe_queue(request).await
}

fn pollers(answers: Vec<DescribeTaskQueueResponse>) -> Vec<PollerInfo> {
    let answers = answers.into_iter();
    answers.flat_map(|answer| answer.pollers).collect()
}

/// One task queue, over all versions.
struct Queue {
    namespace: Namespace,
    name: String,
    reports: Reports,
    rates: Rates,
}

impl Queue {
    async fn describe(&self) -> Result<Vec<DescribeTaskQueueResponse>, SourceError> {
        try_join_all(TASK_TYPES.map(|task_type| describe(&self.namespace, &self.name, task_type)))
            .await
    }
}

#[async_trait]
impl Source for Queue {
    async fn read(&self) -> Result<Backlog, SourceError> {
        let answers = self.describe().await?;
        let backlog =
            self.rates
                .total(answers.iter().zip(TASK_TYPES).map(|(answer, task_type)| {
                    let mut backlog = backlog_of(answer.stats.as_ref())?;
                    // The status is fresh, but covers one partition of the queue. As a lower bound, it shows
                    // a burst seconds before the stats do.
                    #[allow(
                        deprecated,
                        reason = "a server that drops it loses only the head start"
                    )]
                    if let Some(status) = &answer.task_queue_status {
                        backlog.waiting = backlog.waiting.max(count(status.backlog_count_hint));
                    }
                    Ok((task_type, backlog))
                }))?;
        let pollers = async { Ok(pollers(answers)) };
        Ok(self
            .reports
            .complete(backlog, &self.namespace, pollers)
            .await)
    }

    async fn warnings(&self) -> Result<Vec<String>, SourceError> {
        let is_used = |answer: &DescribeTaskQueueResponse| {
            let versions = answer.versioning_info.as_ref();
            !answer.pollers.is_empty()
                || versions.is_some_and(|info| info.current_deployment_version.is_some())
                || answer.stats.as_ref().is_some_and(|stats| {
                    stats.approximate_backlog_count > 0
                        || stats.tasks_add_rate + stats.tasks_dispatch_rate > 0.0
                })
        };
        let mut warnings = self.namespace.warnings();
        let answers = self.describe().await?;
        if !answers.iter().any(is_used) {
            warnings.push(format!(
                "the task queue `{}` has no tasks and has had no poller in the last 5 minutes, so it is idle or the name is wrong; check `task_queue` and `namespace`",
                text::excerpt(&self.name)
            ));
        }
        let pollers = async { Ok(pollers(answers)) };
        warnings.extend(self.reports.warning(&self.namespace, pollers).await);
        Ok(warnings)
    }

    fn staleness(&self) -> Duration {
        STATS_CACHED_FOR
    }
}

/// The tasks that are routed to one version.
struct Version {
    namespace: Namespace,
    version: WorkerDeploymentVersion,
    only_queue: Option<String>,
    reports: Reports,
    rates: Rates,
}

impl Version {
    async fn queues(&self) -> Result<Vec<VersionTaskQueue>, SourceError> {
        let request = DescribeWorkerDeploymentVersionRequest {
            namespace: self.namespace.name.clone(),
            deployment_version: Some(self.version.clone()),
            report_task_queue_stats: true,
            ..DescribeWorkerDeploymentVersionRequest::default()
        };
        let answer = self.namespace.describe_version(request).await?;
        let mut queues = answer.version_task_queues;
        // Temporal learns a version's queues from its workers, and says nothing of the others.
        if queues.is_empty() {
            return Err(Cause::Missing.error(
                "no worker of this version has polled yet, so Temporal has no figures for it; start one once",
            ));
        }
        if let Some(name) = &self.only_queue {
            if !queues.iter().any(|queue| queue.name == *name) {
                let mut names: Vec<_> = queues.iter().map(|queue| queue.name.as_str()).collect();
                names.sort_unstable();
                names.dedup();
                return Err(Cause::Missing.error(format!(
                    "no worker of this version has polled the task queue `{}`; {}",
                    text::excerpt(name),
                    text::excerpt(&text::suggest(name, &names))
                )));
            }
            queues.retain(|queue| queue.name == *name);
        }
        Ok(queues)
    }

    async fn pollers(&self, queues: &[VersionTaskQueue]) -> Result<Vec<PollerInfo>, SourceError> {
        let answers = queues
            .iter()
            .map(|queue| describe(&self.namespace, &queue.name, queue.r#type()));
        let mut pollers = pollers(try_join_all(answers).await?);
        pollers.retain(|poller| {
            poller.deployment_options.as_ref().is_some_and(|options| {
                options.deployment_name == self.version.deployment_name
                    && options.build_id == self.version.build_id
            })
        });
        Ok(pollers)
    }
}

#[async_trait]
impl Source for Version {
    async fn read(&self) -> Result<Backlog, SourceError> {
        let queues = self.queues().await?;
        let parts = queues.iter();
        let backlog = self
            .rates
            .total(parts.map(|queue| Ok((queue.r#type(), backlog_of(queue.stats.as_ref())?))))?;
        let pollers = self.pollers(&queues);
        Ok(self
            .reports
            .complete(backlog, &self.namespace, pollers)
            .await)
    }

    async fn warnings(&self) -> Result<Vec<String>, SourceError> {
        let (mut warnings, queues) = (self.namespace.warnings(), self.queues().await?);
        let pollers = self.pollers(&queues);
        warnings.extend(self.reports.warning(&self.namespace, pollers).await);
        Ok(warnings)
    }

    fn staleness(&self) -> Duration {
        STATS_CACHED_FOR
    }
}

fn count(tasks: i64) -> u64 {
    tasks.try_into().unwrap_or(0)
}

fn backlog_of(stats: Option<&TaskQueueStats>) -> Result<Backlog, SourceError> {
    let stats = stats.ok_or_else(|| {
        Cause::BadAnswer.error("Temporal answered without task queue stats; upgrade the server")
    })?;
    let waiting = count(stats.approximate_backlog_count);
    let age = stats.approximate_backlog_age.filter(|_| waiting > 0);
    let rate = |rate: f32| f64::from(if rate.is_finite() { rate.max(0.0) } else { 0.0 });
    Ok(Backlog {
        oldest: age.and_then(|age| age.try_into().ok()),
        throughput: rate(stats.tasks_dispatch_rate),
        arrival_rate: Some(rate(stats.tasks_add_rate)),
        rate_limited: stats.rate_limiting_active,
        ..Backlog::new(waiting, None)
    })
}
