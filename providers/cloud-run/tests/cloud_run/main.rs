//! The provider, through the real SDK, against the emulator.

mod budgets;
mod config;
mod conformance;
mod emulator;
mod errors;
mod reading;
mod resizing;
mod rig;
