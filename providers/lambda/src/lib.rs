//! Launches Muster workers as AWS Lambda invocations.
