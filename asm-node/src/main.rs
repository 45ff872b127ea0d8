//! The `asm-node` program.

fn main() -> std::process::ExitCode {
    ashlar_asm_node::main(std::env::args_os().skip(1))
}
