//! RunTask, with a token that makes a repeat safe.

use std::time::Duration;

use aws_sdk_ecs::Client;
use aws_sdk_ecs::error::SdkError;
use aws_sdk_ecs::operation::run_task::RunTaskError;
use aws_sdk_ecs::types::{
    AssignPublicIp, AwsVpcConfiguration, CapacityProviderStrategyItem, ContainerOverride,
    KeyValuePair, NetworkConfiguration, TaskOverride,
};
use muster_aws::Leaving;
use muster_provider::ErrorClass::OutcomeUnknown;
use muster_provider::{Launch, ProviderError, launch_variables};
use sha2::{Digest, Sha256};

use crate::api::{Api, Connection};
use crate::{Capacity, LauncherConfig, errors};

/// The waits before each repeat of a call whose outcome is unknown.
const REPEATS: [Duration; 3] = [
    Duration::from_millis(500),
    Duration::from_secs(1),
    Duration::from_secs(3),
];

/// What marks a pool's tasks. ECS takes 128 characters of a few kinds, so a digest keeps pools apart.
pub(super) fn started_by(pool: &str) -> String {
    let fit = |c: char| {
        if c.is_ascii_alphanumeric() || c == '-' {
            c
        } else {
            '_'
        }
    };
    let name: String = pool.chars().take(100).map(fit).collect();
    format!("muster/{name}/{}", &digest(pool)[..12])
}

/// 64 hex digits, which is as long as a token may be.
fn digest(text: &str) -> String {
    Sha256::digest(text)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

pub(super) struct Request<'a> {
    config: &'a LauncherConfig,
    started_by: &'a str,
    container: &'a str,
    launch: &'a Launch,
}

/// The task's ARN, or ECS's word that there is none.
type Answer = Result<String, ProviderError>;

impl<'a> Request<'a> {
    pub fn new(
        config: &'a LauncherConfig,
        started_by: &'a str,
        container: &'a str,
        launch: &'a Launch,
    ) -> Self {
        Self {
            config,
            started_by,
            container,
            launch,
        }
    }

    pub async fn send(&self, api: &Api) -> Answer {
        let doubt = match self.attempt(api).await {
            Err(error) if error.class() == OutcomeUnknown => error,
            answer => return answer?,
        };
        for wait in REPEATS {
            tokio::time::sleep(wait).await;
            // An error here is about the repeat, and says nothing of the first call.
            if let Ok(answer) = self.attempt(api).await {
                return answer;
            }
        }
        Err(doubt)
    }

    async fn attempt(&self, api: &Api) -> Result<Answer, ProviderError> {
        let Connection { ecs, paces, .. } = api.connect().await?;
        let answer = api.write("ecs:RunTask", &paces.run_task, || self.call(&ecs));
        let silence = || {
            ProviderError::new(
                OutcomeUnknown,
                "ecs:RunTask: the answer has no task and no failure",
            )
        };
        answer.await?.ok_or_else(silence)
    }

    async fn call(&self, ecs: &Client) -> Result<Option<Answer>, SdkError<RunTaskError>> {
        let Self { config, launch, .. } = self;
        let variables =
            launch_variables(launch, config.report_to.as_deref(), Some(config.lifetime));
        let pair = |(name, value)| KeyValuePair::builder().name(name).value(value).build();
        let container = ContainerOverride::builder()
            .name(self.container)
            .set_environment(Some(variables.into_iter().map(pair).collect()));
        let mut run = (ecs.run_task())
            .cluster(&config.cluster.name)
            .task_definition(&config.task_definition)
            .count(1)
            .client_token(digest(&format!("{}/{}", launch.pool, launch.worker)))
            .started_by(self.started_by)
            .overrides(
                TaskOverride::builder()
                    .container_overrides(container.build())
                    .build(),
            );
        run = match &config.capacity {
            Capacity::ClusterDefault => run,
            Capacity::LaunchType(kind) => run.launch_type(kind.as_str().into()),
            Capacity::Provider(name) => {
                let only = CapacityProviderStrategyItem::builder()
                    .capacity_provider(name)
                    .weight(1);
                run.capacity_provider_strategy(only.build()?)
            }
        };
        if !config.subnets.is_empty() {
            let groups = Some(config.security_groups.clone()).filter(|it| !it.is_empty());
            let vpc = AwsVpcConfiguration::builder()
                .set_subnets(Some(config.subnets.clone()))
                .set_security_groups(groups)
                .set_assign_public_ip(config.public_ip.then_some(AssignPublicIp::Enabled));
            let network = NetworkConfiguration::builder().awsvpc_configuration(vpc.build()?);
            run = run.network_configuration(network.build());
        }

        let leaving = Leaving::new(Launch::clone(launch));
        match run.customize().interceptor(leaving).send().await {
            Ok(answer) => {
                let task = answer
                    .tasks()
                    .first()
                    .and_then(|task| task.task_arn.clone());
                let refusal = answer.failures().first().map(errors::words);
                Ok(task
                    .map(Ok)
                    .or(refusal.map(|reason| Err(errors::of_start(&reason)))))
            }
            Err(error) => match error.as_service_error() {
                // This worker was launched before, under other settings.
                Some(RunTaskError::ConflictException(conflict)) => {
                    Ok(conflict.resource_ids().first().cloned().map(Ok))
                }
                _ => Err(error),
            },
        }
    }
}
