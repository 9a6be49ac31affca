//! Tests of the service's methods.
