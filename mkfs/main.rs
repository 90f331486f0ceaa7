//! The `mkfs-sixfs` command.

fn main() -> std::process::ExitCode {
    sixfs::mkfs_main()
}
