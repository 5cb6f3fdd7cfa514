//! The Lambda provider, driven through the real SDK against the emulator.

mod conformance;
mod errors;
mod launches;
mod lookups;
mod roles;

use muster_emulators::lambda::{Function, LambdaEmulator};
use muster_provider::{Exit, Launch, Launcher, ProviderError};
use muster_provider_lambda::{Clients, Config, Lambda};

const ACCESS_KEY: &str = "AKIADUMMY";
const SECRET: &str = "hunter2";

/// An account with one function, `emails`.
async fn account() -> LambdaEmulator {
    let aws = LambdaEmulator::start().await;
    aws.put_function("emails", Function::default());
    aws
}

fn config(aws: &LambdaEmulator) -> Config {
    let mut config = Config::new("emails");
    config.region = Some("us-east-1".to_owned());
    config.endpoint = Some(aws.endpoint().to_owned());
    config
}

fn clients() -> Clients {
    Clients::for_tests(ACCESS_KEY)
}

fn launcher(config: Config) -> Lambda {
    clients().launcher(config)
}

async fn launch(lambda: &Lambda) -> Result<Exit, ProviderError> {
    lambda.launch(Launch::new("pool", "w1")).await
}

#[track_caller]
fn assert_says(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "{words:?} is not in {text:?}");
    assert!(!text.contains(SECRET), "a secret is in {text:?}");
}
