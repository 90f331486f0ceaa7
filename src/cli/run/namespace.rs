//! The namespaces in which a private mount is made.

use std::io;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::cli::process;

/// Moves into a mount namespace of our own, if that is allowed. Returns whether it was.
pub fn go_private() -> Result<bool> {
    // Some systems refuse only half-way, and there is no way back. So a child tries first.
    let allowed = match process::fork("a process")? {
        ForkResult::Child => std::process::exit(enter_namespaces().is_err().into()),
        ForkResult::Parent { child } => waitpid(child, None)? == WaitStatus::Exited(child, 0),
    };
    if allowed {
        enter_namespaces().context("cannot make a mount namespace")?;
    }
    Ok(allowed)
}

fn enter_namespaces() -> io::Result<()> {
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
