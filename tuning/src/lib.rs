//! CPU topology, core maps and host checks
