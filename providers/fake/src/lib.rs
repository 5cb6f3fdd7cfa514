//! A Muster provider that starts nothing and records every call.
