//! The `sixfs` command.

fn main() -> std::process::ExitCode {
    sixfs::sixfs_main()
}
