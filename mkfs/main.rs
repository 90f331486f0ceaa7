//! The `mkfs-sixfs` command.

#[global_allocator]
static ALLOCATOR: sixfs::Allocator = sixfs::Allocator;

fn main() -> std::process::ExitCode {
    sixfs::mkfs_main()
}
