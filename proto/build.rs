//! Compiles every file in `proto/`, with no need for `protoc`.

use std::{error::Error, fs, path::PathBuf};

/// The packages that `lib.rs` includes.
const PACKAGES: [&str; 2] = ["ashlar.asm.v1", "ashlar.interconnect.v1"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut files = Vec::new();
    for entry in fs::read_dir("proto")? {
        let path = entry?.path();
        if path.extension().is_some_and(|ending| ending == "proto") {
            files.push(path);
        }
    }
    files.sort();

    // The generator writes nothing for a package that declares nothing.
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    for package in PACKAGES {
        fs::write(out.join(format!("{package}.rs")), "")?;
    }

    let descriptors = protox::compile(&files, ["proto"]).map_err(|error| format!("{error:?}"))?;
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .btree_map(".")
        .compile_fds(descriptors)?;
    Ok(())
}
