//! Resizes Google Cloud Run worker pools and services for Muster.
