//! Local clusters, load and audit
