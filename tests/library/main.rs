//! The filesystem as a library, through its public API alone.

mod disk;
mod faults;
mod files;
mod opening;
mod threads;
mod versus_std;
mod whole;

use std::io;
use std::path::Path;
use std::process::Command;

use sixfs::Filesystem;
use sixfs::device::Memory;

const MIB: u64 = 1 << 20;

fn in_memory() -> Filesystem {
    Filesystem::options().format_device(Memory::new(16 * MIB)).unwrap()
}

/// The errno of a call that has to fail.
#[track_caller]
fn errno<T>(result: io::Result<T>) -> i32 {
    let error = result.err().expect("the call succeeded, but should have failed");
    error.raw_os_error().unwrap_or_else(|| panic!("no errno in {error:?}"))
}

/// Runs a `sixfs` command that has to succeed, and returns its output.
#[track_caller]
fn sixfs(words: &[&str], paths: &[&Path]) -> String {
    let done = Command::new(env!("CARGO_BIN_EXE_sixfs")).args(words).args(paths).output().unwrap();
    assert!(done.status.success(), "{done:?}");
    String::from_utf8(done.stdout).unwrap()
}

/// Expects that fsck finds no fault, and that the image was closed.
#[track_caller]
fn assert_sound(image: &Path) {
    assert!(!sixfs(&["fsck", "-n"], &[image]).contains("not cleanly"));
}

fn free_blocks(image: &Path) -> u64 {
    let info: serde_json::Value = sixfs(&["info", "--json"], &[image]).parse().unwrap();
    info["free_blocks"].as_u64().unwrap()
}
