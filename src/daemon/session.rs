//! Connecting to the kernel, and starting the threads that serve it.

use std::io::{self, PipeReader};
use std::os::fd::{OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use fuser::{Session, SessionACL};
use nix::unistd::{self, ForkResult, Pid};

use crate::fuse::Adapter;
use crate::sys::{mounts, proc};

/// Where a filesystem is to appear.
pub enum Place {
    Dir(PathBuf),
    /// An open `/dev/fuse` that someone else has mounted, and will unmount.
    Descriptor(OwnedFd),
}

impl Place {
    /// Checks that FUSE can be used, and has fuser mount with the helper that we unmount with. Call it
    /// before any thread starts.
    #[allow(unsafe_code)]
    pub fn prepare(&self) -> Result<()> {
        let advice = |error: io::Error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                anyhow!("no right to use /dev/fuse: it should have mode 666")
            }
            _ => anyhow!(
                "cannot open /dev/fuse ({error}): load the fuse module, or pass the device to the container"
            ),
        };
        if let Self::Dir(_) = self {
            std::fs::File::options().read(true).write(true).open("/dev/fuse").map_err(advice)?;
            // fuser takes the name for text.
            if let Some(helper) = mounts::helper().filter(|path| path.to_str().is_some()) {
                // SAFETY: there is no other thread.
                unsafe { std::env::set_var(mounts::HELPER_VARIABLE, helper) };
            }
        }
        Ok(())
    }
}

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(work).context("cannot start a thread")
}

/// Connects `adapter` to the kernel. If `place` is a directory, this mounts the filesystem there.
pub fn open(adapter: Adapter, place: Place, config: fuser::Config) -> Result<Session<Adapter>> {
    let session = match place {
        Place::Dir(dir) => Session::new(adapter, &dir, &config),
        Place::Descriptor(fd) => {
            // Whoever mounted it has told the kernel whom to let in.
            let acl = if config.acl == SessionACL::Owner { SessionACL::All } else { config.acl };
            Session::from_fd(adapter, fd, acl, config)
        }
    };
    session.map_err(explain_mount_error)
}

/// Starts fuser's `count` threads. The result becomes readable when they have ended.
///
/// fuser unmounts if it cannot start one of them. So this waits for the last, which it knows by its name.
pub fn start(session: Session<Adapter>, count: usize) -> Result<PipeReader> {
    let last = format!("fuser-{}", count - 1);
    let (end, held_open) = io::pipe()?;
    let thread = spawn("session", move || {
        let _held_open = held_open;
        session.run().inspect_err(|error| log::error!("FUSE failed: {error}"))
    })?;
    while !proc::thread_names()?.contains(&last) {
        if thread.is_finished() {
            if let Ok(Err(error)) = thread.join() {
                bail!("cannot start a thread: {error}");
            }
            break;
        }
        std::thread::sleep(Duration::from_micros(100));
    }
    Ok(end)
}

/// Makes the kernel ask for the root's attributes. Until then it takes user and group 0 for its owner.
///
/// A child does it, after closing the `descriptors` of the connection. If one of our own threads were
/// waiting for a reply when we are killed, it would keep the connection open, and wait for ever. The
/// child ends once it is served, and the mount is busy until then.
#[allow(unsafe_code)]
pub fn stat_root(dir: &Path, descriptors: [RawFd; 2]) -> io::Result<Pid> {
    let path = std::ffi::CString::new(dir.as_os_str().as_encoded_bytes())?;
    // SAFETY: the child makes only plain system calls, and allocates nothing.
    if let ForkResult::Parent { child } = unsafe { unistd::fork() }? {
        return Ok(child);
    }
    for fd in descriptors {
        let _ = unistd::close(fd);
    }
    let _ = nix::sys::stat::stat(path.as_c_str());
    // SAFETY: it ends the child without running any of the parent's code.
    unsafe { libc::_exit(0) }
}

/// What fusermount3 may say, or fuser of it, and the cure.
const CURES: [(&[&str], &str); 3] = [
    (
        &["no FUSE mount helper", "determine username"],
        "in a user namespace, as with sixfs run, that is not needed",
    ),
    (
        &["no write access to mountpoint", "not owned by user", "failed to chdir to mountpoint"],
        "choose a directory of your own, or use sixfs run without --shared",
    ),
    (
        &["mounting over filesystem type", "failed to access mountpoint"],
        "choose a directory on another filesystem, such as /tmp, or use sixfs run without --shared",
    ),
];

fn explain_mount_error(error: io::Error) -> anyhow::Error {
    let message = error.to_string();
    let message = message.trim();
    match CURES.iter().find(|(faults, _)| faults.iter().any(|fault| message.contains(fault))) {
        Some((_, cure)) => anyhow!("cannot mount: {message}; {cure}"),
        None => anyhow!("cannot mount: {message}"),
    }
}
