//! One pool's launcher.

use std::fmt;
use std::time::Duration;

use async_trait::async_trait;
use aws_sdk_lambda::Client;
use aws_sdk_lambda::config::interceptors::BeforeTransmitInterceptorContextRef;
use aws_sdk_lambda::config::{ConfigBag, Intercept, RuntimeComponents};
use aws_sdk_lambda::error::BoxError;
use aws_sdk_lambda::operation::invoke::builders::InvokeFluentBuilder;
use aws_sdk_lambda::primitives::Blob;
use aws_sdk_lambda::types::InvocationType;
use jiff::Timestamp;
use muster_provider::{ErrorClass, Exit, Launch, Launcher, Limits, Probe, ProviderError};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use crate::clients::Access;
use crate::function::Function;
use crate::lookups::Settings;
use crate::{Clients, Config, Invocation, classify, exit, probe};

/// How long an async launch is worth starting. It is the shortest event age that Lambda allows.
pub(crate) const ASYNC_EXPIRY: Duration = Duration::from_secs(60);

/// Launches the workers of one pool. [`Clients::launcher`] makes one.
pub struct Lambda {
    config: Config,
    function: Function,
    access: Access,
    clients: Clients,
    client: OnceCell<Client>,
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
        Self {
            config,
            function,
            access,
            clients,
            client: OnceCell::new(),
        }
    }

    async fn client(&self) -> Result<&Client, ProviderError> {
        self.client
            .get_or_try_init(|| self.clients.client(&self.access))
            .await
    }

    async fn settings(&self) -> Result<Settings, ProviderError> {
        let client = self.client().await?;
        self.clients
            .lookups()
            .settings(client, &self.access, &self.function)
            .await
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

/// Says that a launch is leaving once it has been signed, as fetching credentials can take long.
#[derive(Debug)]
struct Leaving(Launch);

impl Intercept for Leaving {
    fn name(&self) -> &'static str {
        "Leaving"
    }

    fn read_before_transmit(
        &self,
        _: &BeforeTransmitInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        self.0.sent();
        Ok(())
    }
}

#[async_trait]
impl Launcher for Lambda {
    async fn probe(&self) -> Result<Probe, ProviderError> {
        if let Err(error) = self.invoke(InvocationType::DryRun).await?.send().await {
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
                .redelivery(self.client().await?, &self.function)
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
        let invoke = self.invoke(kind).await?.payload(self.payload(&launch));
        let answer = invoke
            .customize()
            .interceptor(Leaving(launch))
            .send()
            .await
            .map_err(|error| classify::launch(&error, &self.function))?;
        Ok(match self.config.invocation {
            Invocation::Attached => exit::of(&answer),
            Invocation::Async => Exit::Detached,
        })
    }
}

impl fmt::Debug for Lambda {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lambda").field(&self.config).finish()
    }
}
