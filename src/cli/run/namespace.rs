//! The namespaces in which a private mount is made.

use std::io;

use anyhow::Result;
use capctl::{Cap, CapSet, CapState};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::cli::process;
use crate::sys::proc::{Process, as_own};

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
        as_own(|| {
            unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
            std::fs::write(Process::This.path("setgroups"), "deny")?;
            std::fs::write(Process::This.path("uid_map"), format!("{uid} {uid} 1"))?;
            std::fs::write(Process::This.path("gid_map"), format!("{gid} {gid} 1"))
        })?;
        keep_only_the_right_to_mount()?;
    }
    // Mounts that are made outside still appear in this namespace, but ours does not appear
    // outside.
    Ok(mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)?)
}

/// A new user namespace comes with every capability. With those we could write to an image that its
/// owner has protected, so all are given up but those that arrange mounts.
fn keep_only_the_right_to_mount() -> capctl::Result<()> {
    let kept = capctl::capset!(Cap::SYS_ADMIN, Cap::SYS_CHROOT);
    CapState { effective: kept, permitted: kept, inheritable: CapSet::empty() }.set_current()
}
