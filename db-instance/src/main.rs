//! The `db-instance` program.

fn main() -> std::process::ExitCode {
    ashlar_db_instance::main(std::env::args_os().skip(1))
}
