fn main() -> std::process::ExitCode {
    ozone_operator::main()
}
