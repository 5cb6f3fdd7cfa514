//! Reads how a worker ended from the answer to an attached call.

use aws_sdk_lambda::operation::invoke::InvokeOutput;
use muster_provider::Exit;
use serde_json::Value;

use crate::classify::is_identifier;

/// Only the error's type is passed on. Its message and trace are the worker's, and may hold secrets.
pub(crate) fn of(answer: &InvokeOutput) -> Exit {
    if answer.function_error().is_none() {
        return Exit::Finished;
    }
    let error: Value = answer
        .payload()
        .and_then(|payload| serde_json::from_slice(payload.as_ref()).ok())
        .unwrap_or_default();
    let message = error["errorMessage"].as_str().unwrap_or_default();
    match error["errorType"].as_str() {
        Some("Sandbox.Timedout") => Exit::Finished,
        // Older runtimes give a time-out no type.
        None if message.contains("Task timed out after") => Exit::Finished,
        Some(kind) if is_identifier(kind) => {
            Exit::Crashed(format!("the function failed with {kind}; see its logs"))
        }
        _ => Exit::Crashed("the function failed; see its logs".to_owned()),
    }
}
