//! The `postack` binary.

fn main() -> std::process::ExitCode {
    postack_cli::main()
}
