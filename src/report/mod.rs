//! Diagnostics as pages and plots.
