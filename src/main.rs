fn main() -> std::process::ExitCode {
    diagate::main()
}
