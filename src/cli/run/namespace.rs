//! The namespaces in which a private mount is made.

use std::io;
use std::path::Path;

use anyhow::Result;
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::cli::process;
use crate::fuse::mounts;

/// Whether `enter` would work. Some systems refuse only half-way, and there is no way back. So a child
/// tries it.
pub fn is_allowed() -> Result<bool> {
    match process::fork("a process")? {
        ForkResult::Child => std::process::exit(enter().is_err().into()),
        ForkResult::Parent { child } => Ok(waitpid(child, None)? == WaitStatus::Exited(child, 0)),
    }
}

/// Moves into a mount namespace of our own.
pub fn enter() -> io::Result<()> {
    if unshare(CloneFlags::CLONE_NEWNS).is_err() {
        let uid = unistd::geteuid();
        let gid = unistd::getegid();
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
        std::fs::write("/proc/self/setgroups", "deny")?;
        std::fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
        std::fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
        keep_only_the_right_to_mount()?;
    }
    // Mounts that are made outside still appear in this namespace, but ours does not appear
    // outside.
    Ok(mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)?)
}

/// Covers our copy of any sixfs mount that was on `dir` outside, with an empty filesystem. A user
/// namespace may not remove that copy, and FUSE cannot mount over it if it is dead or closed to us.
pub fn cover_copy(dir: &Path) -> nix::Result<()> {
    if mounts::on(dir).is_some() {
        mount(Some("none"), dir, Some("tmpfs"), MsFlags::MS_RDONLY, None::<&str>)?;
    }
    Ok(())
}

/// A new user namespace comes with every capability. With those we could write to an image that its
/// owner has protected, so all but one are given up.
#[allow(unsafe_code)]
fn keep_only_the_right_to_mount() -> nix::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    const CAP_SYS_ADMIN: u32 = 1 << 21;
    // The version, and process 0, which is the caller.
    let mut header = [VERSION_3, 0];
    // The effective, permitted and inheritable sets, for the first 32 capabilities and for the rest.
    let sets = [[CAP_SYS_ADMIN, CAP_SYS_ADMIN, 0], [0; 3]];
    // SAFETY: both arrays have the layout that this version of the call expects.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, &raw mut header, &raw const sets) })?;
    Ok(())
}
