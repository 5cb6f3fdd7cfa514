//! Where the region and the credentials come from.

use aws_config::ecs::EcsCredentialsProvider;
use aws_config::environment::{
    EnvironmentVariableCredentialsProvider, EnvironmentVariableRegionProvider,
};
use aws_config::meta::credentials::CredentialsProviderChain;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileFileRegionProvider};
use aws_config::provider_config::ProviderConfig;
use aws_config::web_identity_token::WebIdentityTokenCredentialsProvider;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::Credentials;

/// What lies outside a pool's own config.
#[derive(Debug, Clone, Default)]
pub(crate) enum Environment {
    /// Variables, profiles, web identity, container and instance metadata, as in every AWS tool.
    #[default]
    Standard,
    /// These credentials and nothing else.
    Sealed(Credentials),
}

impl Environment {
    pub async fn region(&self, endpoint: Option<&str>) -> Option<Region> {
        let chain = match (self, endpoint) {
            (Self::Sealed(_), _) => return None,
            (Self::Standard, None) => RegionProviderChain::default_provider(),
            (Self::Standard, Some(_)) => {
                RegionProviderChain::first_try(EnvironmentVariableRegionProvider::new())
                    .or_else(ProfileFileRegionProvider::new())
            }
        };
        chain.region().await
    }

    pub async fn load(&self, region: Region, endpoint: Option<&str>) -> SdkConfig {
        let mut loader = aws_config::defaults(BehaviorVersion::latest()).region(region.clone());
        if let Some(endpoint) = endpoint {
            loader = loader.endpoint_url(endpoint);
        }
        let loader = match (self, endpoint) {
            (Self::Sealed(credentials), _) => loader
                .empty_test_environment()
                .credentials_provider(credentials.clone()),
            (Self::Standard, None) => loader,
            (Self::Standard, Some(_)) => {
                loader.credentials_provider(without_instance_metadata(region))
            }
        };
        loader.load().await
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
