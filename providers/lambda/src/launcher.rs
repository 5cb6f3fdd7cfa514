//! One pool's launcher.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use aws_sdk_lambda::Client;
use aws_sdk_lambda::error::SdkError;
use aws_sdk_lambda::operation::invoke::builders::InvokeFluentBuilder;
use aws_sdk_lambda::primitives::Blob;
use aws_sdk_lambda::types::{InvocationType, LogType};
use jiff::Timestamp;
use muster_aws::{Access, Leaving};
use muster_net::Renewed;
use muster_provider::{ErrorClass, Exit, Launch, Launcher, Limits, Probe, ProviderError};
use serde_json::{Value, json};

use crate::exit::Exits;
use crate::function::Function;
use crate::growth::{self, Growth};
use crate::lookups::Settings;
use crate::{Clients, Config, Invocation, classify, probe};

/// How long an async launch is worth starting. It is the shortest event age that Lambda allows.
pub(crate) const ASYNC_EXPIRY: Duration = Duration::from_secs(60);

/// Launches the workers of one pool. [`Clients::launcher`] makes one.
pub struct Lambda {
    config: Config,
    function: Function,
    access: Access,
    clients: Clients,
    client: Arc<Renewed<Client>>,
    growth: Growth,
    exits: Exits,
}

impl Lambda {
    pub(crate) fn new(clients: Clients, config: Config) -> Self {
        let function = Function::parse(&config.function);
        let access = Access {
            region: config.region.clone().or_else(|| function.region.clone()),
            endpoint: config.endpoint.clone(),
            role: config.role.clone(),
            external_id: config.external_id.clone(),
        };
        let client = clients.slot(&access);
        // A reload makes the launchers anew, and should find rotated keys.
        client.discard();
        Self {
            config,
            function,
            access,
            clients,
            client,
            growth: Growth::default(),
            exits: Exits::default(),
        }
    }

    async fn client(&self) -> Result<Client, ProviderError> {
        let build = async { Box::pin(self.clients.build(&self.access)).await };
        self.client.get(build).await
    }

    async fn settings(&self) -> Result<Settings, ProviderError> {
        let (client, lookups) = (self.client().await?, self.clients.lookups());
        let settings = lookups.settings(&client, &self.access, &self.function);
        // The cause is not known here, and reading the keys again costs little.
        settings.await.inspect_err(|_| self.client.discard())
    }

    fn renew_if_refused(&self, error: &SdkError<impl classify::Failure>) {
        if classify::blames_credentials(error) {
            self.client.discard();
        }
    }

    async fn invoke(&self, kind: InvocationType) -> Result<InvokeFluentBuilder, ProviderError> {
        let invoke = self.client().await?.invoke();
        Ok(invoke
            .function_name(&self.function.unqualified)
            .set_qualifier(self.function.qualifier.clone())
            .invocation_type(kind))
    }

    fn payload(&self, launch: &Launch) -> Blob {
        let mut muster = json!({ "pool": launch.pool, "worker": launch.worker });
        if self.config.invocation == Invocation::Async {
            let expiry = Timestamp::now()
                .checked_add(ASYNC_EXPIRY)
                .unwrap_or(Timestamp::MAX);
            // Whole seconds, because some runtimes' parsers refuse nanoseconds.
            muster["expires_at"] = format!("{expiry:.0}").into();
        }
        if let Some(url) = &self.config.report_to {
            muster["heartbeat_url"] =
                format!("{url}/v1/pools/{}/workers/{}", launch.pool, launch.worker).into();
        }
        let mut payload = self.config.payload.clone();
        payload.insert("muster".to_owned(), muster);
        Blob::new(Value::Object(payload).to_string())
    }
}

#[async_trait]
impl Launcher for Lambda {
    async fn probe(&self) -> Result<Probe, ProviderError> {
        if let Err(error) = self.invoke(InvocationType::DryRun).await?.send().await {
            self.renew_if_refused(&error);
            let error = classify::read(&error, &self.function);
            // A function that is full is there, and may be invoked.
            if error.class() != ErrorClass::AtCapacity {
                return Err(error);
            }
        }
        let mut found = probe::describe(&self.function, &self.settings().await?);
        if self.config.invocation == Invocation::Async {
            let lookups = self.clients.lookups();
            let redelivery = lookups
                .redelivery(&self.client().await?, &self.function)
                .await?;
            found
                .warnings
                .extend(probe::redelivery_warnings(redelivery));
        }
        Ok(found)
    }

    async fn limits(&self) -> Result<Limits, ProviderError> {
        let settings = self.settings().await?;
        let lifetime = settings.configuration.ok().and_then(|found| found.timeout);
        Ok(Limits::new(lifetime, settings.reserved.ok().flatten()))
    }

    async fn launch(&self, launch: Launch) -> Result<Exit, ProviderError> {
        let kind = match self.config.invocation {
            Invocation::Attached => InvocationType::RequestResponse,
            Invocation::Async => InvocationType::Event,
        };
        let attached = self.config.invocation == Invocation::Attached;
        let invoke = self.invoke(kind).await?.payload(self.payload(&launch));
        let log = (attached && self.exits.wants_log()).then_some(LogType::Tail);
        let leaving = Leaving::new(launch);
        let invoke = invoke.set_log_type(log).customize();
        let instance = self.growth.take();
        let answer = invoke.interceptor(leaving.clone()).send().await;
        drop(instance);
        match answer {
            Ok(answer) if attached => {
                let took = leaving.left().map(|at| at.elapsed()).unwrap_or_default();
                Ok(self.exits.read(&answer, took))
            }
            Ok(_) => Ok(Exit::Detached),
            Err(error)
                if classify::is_account_limit(&error) && self.growth.explains_refusal().await =>
            {
                let retry_after = Some(growth::RETRY_AFTER);
                Err(ProviderError::new(
                    ErrorClass::Throttled { retry_after },
                    format!(
                        "function {}: Lambda adds at most 1,000 workers in 10 s",
                        self.function
                    ),
                ))
            }
            Err(error) => {
                self.renew_if_refused(&error);
                Err(classify::launch(&error, &self.function))
            }
        }
    }
}

impl fmt::Debug for Lambda {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lambda").field(&self.config).finish()
    }
}
