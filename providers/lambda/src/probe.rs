//! Puts a function's settings into words.

use aws_sdk_lambda::types::State;
use muster_provider::Probe;

use crate::function::Function;
use crate::launcher::ASYNC_EXPIRY;
use crate::lookups::{Denied, Redelivery, Settings};

pub(crate) fn describe(function: &Function, settings: &Settings) -> Probe {
    let mut summary = vec![format!("function {function}")];
    let mut warnings = Vec::new();
    match &settings.configuration {
        Ok(found) => {
            summary.extend(
                found
                    .timeout
                    .map(|limit| format!("time limit {}s", limit.as_secs())),
            );
            warnings.extend(
                found
                    .state
                    .as_ref()
                    .and_then(state_warning)
                    .map(str::to_owned),
            );
        }
        Err(Denied) => warnings.push(denied("time limit", "GetFunctionConfiguration")),
    }
    match settings.reserved {
        Ok(None) => summary.push("no reserved concurrency".to_owned()),
        Ok(Some(reserved)) => summary.push(format!("reserved concurrency {reserved}")),
        Err(Denied) => warnings.push(denied("reserved concurrency", "GetFunctionConcurrency")),
    }
    if matches!(settings.reserved, Ok(Some(0))) {
        warnings.push(
            "reserved concurrency is 0, so no worker can start; raise it or remove it".to_owned(),
        );
    }
    let mut probe = Probe::new(summary.join(", "));
    probe.warnings = warnings;
    probe
}

pub(crate) fn redelivery_warnings(redelivery: Result<Redelivery, Denied>) -> Vec<String> {
    let Ok(Redelivery { retries, event_age }) = redelivery else {
        return vec![denied("async settings", "GetFunctionEventInvokeConfig")];
    };
    let mut warnings = Vec::new();
    if retries > 0 {
        warnings.push(format!(
            "retry attempts is {retries}, so Lambda reruns failed workers that Muster does not count; \
             set MaximumRetryAttempts to 0"
        ));
    }
    if event_age > ASYNC_EXPIRY {
        warnings.push(format!(
            "a launch may wait {}s in Lambda's queue and start when it is no longer wanted; \
             set MaximumEventAgeInSeconds to {}",
            event_age.as_secs(),
            ASYNC_EXPIRY.as_secs(),
        ));
    }
    warnings
}

fn state_warning(state: &State) -> Option<&'static str> {
    match state {
        State::Active => None,
        State::Pending => Some("the function is Pending; launches fail until Lambda has set it up"),
        State::Inactive => Some("the function is Inactive; the first launches fail while it wakes"),
        _ => Some("the function is not Active; see its StateReason, and deploy it again"),
    }
}

fn denied(what: &str, action: &str) -> String {
    format!("the function's {what} cannot be read; launches work, but allow lambda:{action}")
}
