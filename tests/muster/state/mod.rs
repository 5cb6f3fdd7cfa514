//! State in a SQLite file: what a restart keeps, and which files are refused.

mod files;
mod restarts;
