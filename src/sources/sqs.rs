//! An Amazon SQS queue.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use aws_config::ecs::EcsCredentialsProvider;
use aws_config::environment::{
    EnvironmentVariableCredentialsProvider, EnvironmentVariableRegionProvider,
};
use aws_config::meta::credentials::CredentialsProviderChain;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileFileRegionProvider};
use aws_config::provider_config::ProviderConfig;
use aws_config::retry::RetryConfig;
use aws_config::web_identity_token::WebIdentityTokenCredentialsProvider;
use aws_config::{BehaviorVersion, Region};
use aws_sdk_sqs::Client;
use aws_sdk_sqs::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_sqs::operation::get_queue_attributes::GetQueueAttributesError;
use aws_sdk_sqs::types::QueueAttributeName::{
    ApproximateNumberOfMessages, ApproximateNumberOfMessagesNotVisible,
};
use tokio::sync::OnceCell;
use url::Url;

use super::{Backlog, Cause, Connections, Source, SourceError, web};
use crate::config::{self, Field, Table};
use crate::text;

const EXAMPLE: &str = "https://sqs.us-east-1.amazonaws.com/123456789012/emails";
const AWS_DOMAINS: [&str; 3] = [".amazonaws.com", ".amazonaws.com.cn", ".api.aws"];

struct Sqs {
    service: Arc<Service>,
    url: Url,
}

/// Where calls go. The pools that agree on it share connections and credentials.
struct Service {
    region: Option<String>,
    endpoint: Option<Url>,
    client: OnceCell<Client>,
}

pub fn open(table: &Table, connections: &Connections) -> config::Result<Arc<dyn Source>> {
    super::only(table, &["url", "region", "endpoint"])?;
    let field = table.need("url", &format!("\"{EXAMPLE}\""))?;
    let url = plain_url(&field)?;
    if url.path() == "/" {
        return Err(field.error(format!("names no queue; write it as {EXAMPLE}")));
    }
    let host = url.host_str().unwrap_or_default();
    let at_aws = AWS_DOMAINS.iter().find_map(|end| host.strip_suffix(end));
    let region = table.optional("region", Field::string)?;
    let region = region.or_else(|| region_in(at_aws?).map(Into::into));
    // The SDK pays no heed to the queue's host, and would ask AWS about an emulator's queue.
    let endpoint = table.optional("endpoint", plain_url)?;
    let endpoint = endpoint.or_else(|| url.join("/").ok().filter(|_| at_aws.is_none()));
    let service = connections.share(&format!("{region:?} {endpoint:?}"), || Service {
        region,
        endpoint,
        client: OnceCell::new(),
    });
    Ok(Arc::new(Sqs { service, url }))
}

fn plain_url(field: &Field) -> config::Result<Url> {
    Some(field.url(&["https", "http"])?)
        .filter(|url| url.username().is_empty() && url.password().is_none())
        .ok_or_else(|| field.error("takes no credentials; give them in the AWS environment"))
}

/// The region in the part of a queue's host that comes before AWS's domain.
fn region_in(subdomain: &str) -> Option<&str> {
    match subdomain.split('.').collect::<Vec<_>>()[..] {
        ["queue"] => Some("us-east-1"),
        [region, "queue"] | [.., "sqs" | "sqs-fips", region] | [.., "sqs", region, "vpce"] => {
            Some(region)
        }
        _ => None,
    }
}

impl Service {
    async fn connect(&self) -> Result<Client, SourceError> {
        let regions = RegionProviderChain::first_try(self.region.clone().map(Region::new))
            .or_else(EnvironmentVariableRegionProvider::new())
            .or_else(ProfileFileRegionProvider::new());
        let region = regions.region().await.ok_or_else(|| {
            Cause::Unreachable.error("no AWS region was found for SQS; set `region` or AWS_REGION")
        })?;
        // The next poll is the retry, and every call is billed.
        let mut loader = aws_config::defaults(BehaviorVersion::latest())
            .region(region.clone())
            .retry_config(RetryConfig::disabled());
        if let Some(endpoint) = &self.endpoint {
            loader = loader
                .endpoint_url(endpoint.as_str().trim_end_matches('/'))
                .credentials_provider(without_instance_metadata(region));
        }
        Ok(Client::new(&loader.load().await))
    }
}

/// The standard chain less its last link: a stand-in for AWS has no use for the machine's own role.
fn without_instance_metadata(region: Region) -> CredentialsProviderChain {
    let config = ProviderConfig::without_region()
        .with_region(Some(region))
        .with_behavior_version(Some(BehaviorVersion::latest()));
    let profile = ProfileFileCredentialsProvider::builder().configure(&config);
    let web_identity = WebIdentityTokenCredentialsProvider::builder().configure(&config);
    let container = EcsCredentialsProvider::builder().configure(&config);
    CredentialsProviderChain::first_try(
        "Environment",
        EnvironmentVariableCredentialsProvider::new(),
    )
    .or_else("Profile", profile.build())
    .or_else("WebIdentityToken", web_identity.build())
    .or_else("EcsContainer", container.build())
}

impl Sqs {
    fn server(&self) -> String {
        let url = self.service.endpoint.as_ref().unwrap_or(&self.url);
        format!("SQS at {}", url.origin().ascii_serialization())
    }

    /// Only AWS's code is passed on. Its text can quote the signed request, with the session token.
    fn explain(&self, error: &SdkError<GetQueueAttributesError>) -> SourceError {
        let server = self.server();
        let Some(response) = error.raw_response() else {
            return no_answer(&server, error);
        };
        let status = response.status().as_u16();
        let code = error.code().map_or(status.to_string(), text::excerpt);
        let says = |words: &[&str]| words.iter().any(|word| code.contains(word));
        if says(&["NonExistentQueue", "QueueDoesNotExist", "InvalidAddress"]) {
            Cause::Missing.error(format!(
                "{server} has no queue `{}` that these credentials can see; check `url` and `region`",
                text::excerpt(self.url.path())
            ))
        } else if says(&["Throttl"]) {
            Cause::BadAnswer.error(format!("{server} is throttling ({code}); lengthen `poll`"))
        } else if matches!(status, 401 | 403)
            || says(&[
                "AccessDenied",
                "Token",
                "Signature",
                "Security",
                "UnrecognizedClient",
            ])
        {
            Cause::Credentials.error(format!(
                "{server} refuses the credentials ({code}); check them, and that they allow sqs:GetQueueAttributes"
            ))
        } else {
            Cause::BadAnswer.error(format!(
                "{server} gave an unexpected answer ({code}); check `url` and `endpoint`"
            ))
        }
    }
}

fn no_answer(server: &str, error: &(dyn Error + 'static)) -> SourceError {
    // The SDK does not export the type of a failure to get credentials.
    let mut causes = std::iter::successors(Some(error), |&cause| cause.source());
    if causes.any(|cause| cause.to_string().contains("credential")) {
        return Cause::Credentials.error(
            "no AWS credentials could be loaded for SQS; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, set AWS_PROFILE, or run with a role",
        );
    }
    let why = web::innermost(error);
    let mend = if why.contains("certificate") {
        "set SSL_CERT_FILE to the authority that signed it"
    } else {
        "check `url`, `region` and `endpoint`"
    };
    Cause::Unreachable.error(format!("cannot reach {server}: {why}; {mend}"))
}

#[async_trait]
impl Source for Sqs {
    /// Delayed messages are left out: SQS does not say when they are due, and shows them by itself.
    async fn read(&self) -> Result<Backlog, SourceError> {
        let connect = || Box::pin(self.service.connect());
        let client = self.service.client.get_or_try_init(connect).await?;
        let request = client
            .get_queue_attributes()
            .queue_url(self.url.as_str())
            .attribute_names(ApproximateNumberOfMessages)
            .attribute_names(ApproximateNumberOfMessagesNotVisible);
        let answer = request.send().await.map_err(|error| self.explain(&error))?;
        let count = |name| answer.attributes()?.get(&name)?.parse().ok();
        let (waiting, in_flight) = count(ApproximateNumberOfMessages)
            .zip(count(ApproximateNumberOfMessagesNotVisible))
            .ok_or_else(|| {
                let server = self.server();
                Cause::BadAnswer.error(format!(
                    "{server} gave no counts; check `url` and `endpoint`"
                ))
            })?;
        Ok(Backlog::new(waiting, Some(in_flight)))
    }

    /// AWS gives the counts a minute to become consistent.
    fn staleness(&self) -> Duration {
        Duration::from_secs(60)
    }
}

#[cfg(test)]
mod tests {
    use super::region_in;

    #[test]
    fn the_region_is_found_in_every_form_of_queue_host() {
        for host in [
            "sqs.eu-west-1",
            "sqs-fips.eu-west-1",
            "eu-west-1.queue",
            "vpce-0a1b.sqs.eu-west-1.vpce",
        ] {
            assert_eq!(region_in(host), Some("eu-west-1"), "{host}");
        }
        assert_eq!(region_in("queue"), Some("us-east-1"));
        assert_eq!(region_in("s3"), None);
    }
}
