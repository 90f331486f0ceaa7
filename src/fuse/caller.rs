//! What a few rules need to know of the caller, and the kernel does not tell us.
//!
//! The facts come from `/proc`, and are looked up only for files with set-id bits or trusted
//! attributes. A caller who cannot be found there has only the ids in the request. Such a caller
//! has all capabilities if it is root, and none otherwise.

use std::time::Duration;

use fuser::{FileAttr, Request};

use super::MountOptions;
use super::ids::{IDENTITY, IdRun, id_map, parse_numbers};

const CAP_FOWNER: u64 = 1 << 3;
const CAP_FSETID: u64 = 1 << 4;
const CAP_SYS_ADMIN: u64 = 1 << 21;

#[cfg(target_arch = "x86_64")]
const CHOWN_CALLS: &[i64] =
    &[libc::SYS_fchownat, libc::SYS_fchown, libc::SYS_chown, libc::SYS_lchown];
#[cfg(not(target_arch = "x86_64"))]
const CHOWN_CALLS: &[i64] = &[libc::SYS_fchownat, libc::SYS_fchown];

pub struct Caller {
    /// Its directory in `/proc`, if it has been found.
    dir: Option<String>,
    groups: Vec<u32>,
    /// The capabilities that it has within its own user namespace.
    capabilities: u64,
    /// Whether it counts as root, whoever it is.
    fakeroot: bool,
}

fn read(dir: &str, name: &str) -> Option<String> {
    let bytes = std::fs::read(format!("{dir}/{name}")).ok()?;
    Some(String::from_utf8_lossy(&bytes).into())
}

impl Caller {
    pub fn of(request: &Request, options: &MountOptions) -> Self {
        let mut caller = Self::find_in_proc(request, options).unwrap_or_else(|| {
            let capabilities = if request.uid() == Some(0) { u64::MAX } else { 0 };
            Self { dir: None, groups: Vec::new(), capabilities, fakeroot: options.fakeroot }
        });
        caller.groups.extend(request.gid());
        caller
    }

    fn find_in_proc(request: &Request, options: &MountOptions) -> Option<Self> {
        // A `/proc` of another PID namespace has other processes under the same numbers.
        let our_pid_there = std::fs::read_link("/proc/self").ok()?;
        if our_pid_there != *std::process::id().to_string() {
            return None;
        }
        let dir = format!("/proc/{}", request.pid());
        let status = read(&dir, "status")?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        // A thread of the kernel may send a request on behalf of another user.
        let fs_uid = parse_numbers(field("Uid:")?).last().copied();
        if fs_uid != request.uid() {
            return None;
        }
        let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        let groups = parse_numbers(field("Groups:")?);
        Some(Self { dir: Some(dir), groups, capabilities, fakeroot: options.fakeroot })
    }

    fn id_map(&self, map_name: &str) -> Option<Vec<IdRun>> {
        id_map(self.dir.as_deref().unwrap_or("/proc/self"), map_name)
    }

    /// Whether the caller has `capability` outside all user namespaces.
    fn has(&self, capability: u64) -> bool {
        if self.fakeroot {
            return true;
        }
        self.capabilities & capability != 0
            && self.id_map("uid_map").is_none_or(|map| map == [IDENTITY])
    }

    /// Whether the caller has `capability` in a user namespace that knows the file's owner and
    /// group.
    fn has_over(&self, capability: u64, file: &FileAttr) -> bool {
        if self.fakeroot {
            return true;
        }
        self.capabilities & capability != 0
            && self.knows_id("uid_map", file.uid)
            && self.knows_id("gid_map", file.gid)
    }

    /// Whether the caller's user namespace has the id that we know as `id`.
    fn knows_id(&self, map_name: &str, id: u32) -> bool {
        let Some(map) = self.id_map(map_name) else { return true };
        // In the map of another namespace, our ids are the outside ones. In the map of our own
        // namespace, they are the inside ones.
        let is_our_namespace = id_map("/proc/self", map_name).is_some_and(|ours| ours == map);
        map.iter().any(|run| {
            let first = if is_our_namespace { run.inside } else { run.outside };
            id >= first && id - first < run.count
        })
    }

    /// Whether set-id bits survive this caller's writes.
    pub fn keeps_set_id(&self) -> bool {
        self.has(CAP_FSETID)
    }

    pub fn is_trusted(&self) -> bool {
        self.has(CAP_SYS_ADMIN)
    }

    pub fn acts_as_owner(&self, file: &FileAttr) -> bool {
        self.has_over(CAP_FOWNER, file)
    }

    /// Whether this caller could have set the file's set-group-id bit.
    pub fn may_set_gid(&self, file: &FileAttr) -> bool {
        self.groups.contains(&file.gid) || self.has_over(CAP_FSETID, file)
    }

    /// Whether the request comes from one of the chown calls, or `None` if we cannot find out.
    pub fn is_in_chown(&self) -> Option<bool> {
        for _ in 0..1000 {
            let call = read(self.dir.as_ref()?, "syscall")?;
            match call.split(' ').next()?.parse() {
                Ok(number) => return Some(CHOWN_CALLS.contains(&number)),
                // The file says "running" until the caller has gone to sleep to wait for our
                // answer.
                Err(_) => std::thread::sleep(Duration::from_micros(50)),
            }
        }
        None
    }
}
