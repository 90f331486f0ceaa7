//! What `/proc` says. It may be missing, or hide a process, so each answer has a way of saying nothing.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::prctl;
use procfs_core::process::{MountInfo, Stat, Status};
use procfs_core::{FromRead, LoadAverage, LockType, Locks};

/// Reads a file in `/proc`. Names in it may be any bytes, and the parsers want text.
fn read_text(path: impl AsRef<Path>) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&std::fs::read(path)?).into())
}

fn parse<T: FromRead>(path: impl AsRef<Path>) -> Option<T> {
    T::from_read(read_text(path).ok()?.as_bytes()).ok()
}

/// A line of a `uid_map` or `gid_map`: a run of ids, as known inside and outside a user namespace.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct IdRun {
    /// The first id, inside the namespace.
    pub inside: u32,
    /// The first id, outside the namespace.
    pub outside: u32,
    pub count: u32,
}

/// The whole map of a process that is outside all user namespaces.
pub const IDENTITY: IdRun = IdRun { inside: 0, outside: 0, count: u32::MAX };

#[derive(Clone, Copy)]
pub enum Process {
    This,
    /// A process or a thread.
    Other(i32),
}

impl Process {
    pub fn path(self, name: &str) -> PathBuf {
        match self {
            Self::This => format!("/proc/self/{name}").into(),
            Self::Other(id) => format!("/proc/{id}/{name}").into(),
        }
    }

    pub fn stat(self) -> Option<Stat> {
        parse(self.path("stat"))
    }

    pub fn status(self) -> Option<Status> {
        parse(self.path("status"))
    }

    pub fn name(self) -> String {
        self.stat().map(|stat| stat.comm).unwrap_or_default()
    }

    /// Its `uid_map` or its `gid_map`.
    pub fn id_map(self, name: &str) -> Option<Vec<IdRun>> {
        let text = read_text(self.path(name)).ok()?;
        let numbers = Vec::from_iter(text.split_whitespace().flat_map(str::parse));
        let (lines, _) = numbers.as_chunks();
        Some(
            lines
                .iter()
                .map(|&[inside, outside, count]| IdRun { inside, outside, count })
                .collect(),
        )
    }

    /// The system call in which it sleeps, or nothing while it runs.
    pub fn system_call(self) -> io::Result<Option<i64>> {
        Ok(read_text(self.path("syscall"))?.split(' ').next().and_then(|call| call.parse().ok()))
    }
}

/// The ids of all the processes that can be seen.
pub fn processes() -> Vec<i32> {
    numbers_in(Path::new("/proc")).unwrap_or_default()
}

/// The names of this process's threads.
pub fn thread_names() -> io::Result<Vec<String>> {
    let name = |id| read_text(Process::This.path(&format!("task/{id}/comm")));
    let names = numbers_in(&Process::This.path("task"))?.into_iter().flat_map(name);
    Ok(names.map(|name| name.trim_end().into()).collect())
}

fn numbers_in(dir: &Path) -> io::Result<Vec<i32>> {
    let names = std::fs::read_dir(dir)?.flatten().map(|entry| entry.file_name());
    Ok(names.filter_map(|name| name.to_str()?.parse().ok()).collect())
}

/// Whether the ids in `/proc` are those of our own PID namespace.
pub fn has_our_ids() -> bool {
    std::fs::read_link("/proc/self").is_ok_and(|id| id == *std::process::id().to_string())
}

/// How many threads there are on this machine.
pub fn all_threads() -> Option<u64> {
    Some(parse::<LoadAverage>("/proc/loadavg")?.max.into())
}

/// The umask of this process, or the usual one. umask(2) could tell it only by changing it, which other
/// threads would feel.
pub fn umask() -> u32 {
    Process::This.status().and_then(|status| status.umask).unwrap_or(0o022)
}

/// A path that leads to what `fd` is open on.
pub fn descriptor_path(fd: RawFd) -> PathBuf {
    Process::This.path(&format!("fd/{fd}"))
}

pub fn open_descriptors() -> io::Result<Vec<RawFd>> {
    let mut all = numbers_in(&Process::This.path("fd"))?;
    // The listing had a descriptor of its own, which is closed by now.
    all.retain(|&fd| descriptor_path(fd).is_symlink());
    Ok(all)
}

/// The id of the mount that `file` is in.
pub fn mount_id(file: &File) -> Option<i32> {
    let info =
        as_own(|| read_text(Process::This.path(&format!("fdinfo/{}", file.as_raw_fd())))).ok()?;
    info.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()
}

/// Another process that has a `flock` on `file`.
pub fn flock_holder(file: &File) -> Option<i32> {
    // The table of locks has the mount's device number. On Btrfs that is not the file's.
    let id = mount_id(file)?;
    let mounts = read_text(Process::This.path("mountinfo")).ok()?;
    let mount = mounts.lines().flat_map(MountInfo::from_line).find(|mount| mount.mnt_id == id)?;
    let ours = (mount.majmin, file.metadata().ok()?.ino());
    let Locks(mut locks) = parse("/proc/locks")?;
    locks.retain(|lock| {
        let locked = (format!("{}:{}", lock.devmaj, lock.devmin), lock.inode);
        lock.lock_type == LockType::FLock && locked == ours
    });
    locks.iter().flat_map(|lock| lock.pid).find(|&id| id != 0 && id != std::process::id() as i32)
}

/// The names of the abstract sockets that start with `prefix`. Any user can make a name that breaks a
/// line of the table, and the library would then refuse all of it.
pub fn socket_names(prefix: &str) -> io::Result<BTreeSet<String>> {
    let table = read_text(Process::This.path("net/unix"))?;
    let names = table.lines().filter_map(|line| Some(line.split_once(" @")?.1));
    Ok(names.filter(|name| name.starts_with(prefix)).map(String::from).collect())
}

/// Runs `work` on this process's own files. While it holds a key and dumps no core, they belong to root.
pub fn as_own<T>(work: impl FnOnce() -> T) -> T {
    let is_closed = prctl::get_dumpable() == Ok(false) && prctl::set_dumpable(true).is_ok();
    let result = work();
    if is_closed {
        prctl::set_dumpable(false).expect("it has just been set");
    }
    result
}
