//! The `ozone-operator` binary. It is in this package because `cargo install --git` needs a package name if more than
//! one package of the repository has binaries.

fn main() -> std::process::ExitCode {
    ozone_operator::main()
}
