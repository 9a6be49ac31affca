//! Tests of the service's files.
