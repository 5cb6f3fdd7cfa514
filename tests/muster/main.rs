//! The built binary, driven from outside. The tests under `real` need servers: see `just test-real`.

mod api;
#[cfg(feature = "cloud-run")]
mod cloud_run;
mod commands;
mod config;
#[cfg(feature = "lambda")]
mod lambda;
mod real;
mod reload;
mod scaling;
mod security;
mod simulate;
mod state;
mod support;
mod traces;
