//! Ashlar's simulation, process and client suites.
