//! Runs Muster workers as child processes.
