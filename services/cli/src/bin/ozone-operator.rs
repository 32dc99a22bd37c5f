//! Lives in this package because `cargo install --git` takes a repository with binaries in only one.

fn main() -> std::process::ExitCode {
    ozone_operator::main()
}
