//! Cloud Run.
