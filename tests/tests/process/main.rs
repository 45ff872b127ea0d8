//! Real processes, started by `cluster-admin dev`, with real sockets and files.

mod admin;
mod bad_input;
mod faults;
mod files;
mod operations;
mod security;

use std::process::Output;

use anyhow::Result;
use ashlar_tests::dev::{Dev, succeeded};

/// What a `cluster-admin` command prints. It must succeed.
fn run(dev: &Dev, arguments: &[&str]) -> Result<String> {
    succeeded(dev.admin(arguments)?)
}

fn json(dev: &Dev, arguments: &[&str]) -> Result<serde_json::Value> {
    Ok(serde_json::from_str(&run(
        dev,
        &[arguments, &["--json"]].concat(),
    )?)?)
}

/// Asserts that a command failed, and that its message has each of `phrases`.
#[track_caller]
fn assert_refused(output: Output, phrases: &[&str]) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
    for phrase in phrases {
        assert!(message.contains(phrase), "no {phrase:?} in: {message}");
    }
}
